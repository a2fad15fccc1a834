//! What the first program gets: its files, its user, its environment and its working folder.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::{self, IsTerminal};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use redline_abi::boot::{Config, User};
use rustix::fs::Mode;
use rustix::process::{getegid, geteuid, getgroups, umask};
use rustix::rand::{GetRandomFlags, getrandom};

use crate::cli::{RunOptions, UserSpec};
use crate::failure::{Context, Result, say, shown};
use crate::root::Root;
use crate::shares::current_folder;
use crate::user::Account;
use crate::{streams, terminal};

const DEFAULT_PATH: &str = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
/// The most bytes in an `/etc/passwd` or `/etc/group` that `--user` reads.
const MAX_ACCOUNT_FILE: u64 = 16 << 20;

/// The program's working folder, as an absolute path in the guest.
pub fn workdir(options: &RunOptions) -> Result<PathBuf> {
    let start = if options.host {
        current_folder()?
    } else {
        "/".into()
    };
    let Some(given) = &options.workdir else {
        return Ok(start);
    };
    let workdir: PathBuf = start.join(given).components().collect();
    if given.is_relative() && !options.host {
        say(format_args!(
            "--workdir {} means {} in the guest; add --host to start from the current folder",
            shown(given),
            shown(&workdir)
        ));
    }
    Ok(workdir)
}

/// All of the configuration but the specs, the shares and what is to be recorded. Adds the user's
/// files and the program to `root`.
pub fn configure(
    options: &RunOptions,
    workdir: PathBuf,
    command: Vec<OsString>,
    has_terminal: bool,
    root: &mut Root,
) -> Result<Config> {
    let added: Vec<_> = options
        .add
        .iter()
        .map(|addition| root.add(addition))
        .collect::<Result<_>>()?;
    let account = (options.user.as_ref().map(|user| find_account(user, root))).transpose()?;
    let term = env::var_os("TERM").filter(|_| has_terminal);
    let environment = environment(options, account.as_ref(), term.as_deref());
    let variable = |name: &[u8]| {
        let found = environment.iter().find(|(known, _)| known == name);
        found.map(|(_, value)| &value[..])
    };
    let path_in = |name: &[u8]| variable(name).map(|value| Path::new(OsStr::from_bytes(value)));
    if options.host {
        let folders = [path_in(b"TMPDIR"), path_in(b"XDG_RUNTIME_DIR")]
            .into_iter()
            .flatten();
        folders
            .filter(|folder| folder.is_absolute() && folder.is_dir())
            .try_for_each(|folder| root.provide_folder(folder))?;
    }
    root.set_library_path(variable(b"LD_LIBRARY_PATH").unwrap_or_default());
    added.iter().try_for_each(|path| root.add_libraries(path))?;
    if let Some(term) = variable(b"TERM").filter(|_| !root.is_over_host()) {
        root.add_terminfo(OsStr::from_bytes(term))?;
    }
    root.check_workdir(&workdir)?;
    let search_path = OsStr::from_bytes(&environment[0].1);
    let program = root.provide_program(&command[0], &workdir, search_path)?;
    let user = match account {
        Some(account) => account.user,
        None if options.host => caller()?,
        None => User::default(),
    };
    if user.uid != 0 {
        root.set_user(&user);
        let needed = [workdir.clone(), workdir.join(&program)];
        root.warn_of_closed_folder(&user, needed.iter().chain(&added).map(PathBuf::as_path));
    }
    let assignment = |(name, value)| [name, value].join(&b'=');
    let discard_disk = options.disk.is_none() && options.copy_out.is_empty();
    Ok(Config {
        program: program.into_os_string().into_vec(),
        arguments: command.into_iter().map(OsString::into_vec).collect(),
        environment: environment.into_iter().map(assignment).collect(),
        workdir: workdir.into_os_string().into_vec(),
        user,
        disabled: options.disabled(),
        merge_output: streams::outputs_are_merged(),
        swap_size: options.swap_size(),
        discard_disk,
        umask: if options.host { callers_umask() } else { 0o022 },
        reservation: options.reserve,
        closed_streams: streams::closed(),
        tell_of_missing_files: root.lower().is_none(),
        tell_of_written_files: discard_disk && io::stderr().is_terminal(),
        terminal: has_terminal.then(terminal::size),
        seed: random()?,
        ..Config::default()
    })
}

fn caller() -> Result<User> {
    let groups = getgroups().cannot("learn your groups")?;
    let mut groups: Vec<_> = groups.into_iter().map(|group| group.as_raw()).collect();
    groups.sort_unstable();
    Ok(User {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        groups,
    })
}

/// It can be read only by setting it. No other thread makes files yet.
fn callers_umask() -> u32 {
    let mask = umask(Mode::empty());
    umask(mask);
    mask.as_raw_mode()
}

fn find_account(user: &UserSpec, root: &Root) -> Result<Account> {
    let read = |path| root.read(Path::new(path), MAX_ACCOUNT_FILE);
    user.resolve(&read("/etc/passwd")?, &read("/etc/group")?)
}

/// The program's variables, by name and value. `PATH` is the first.
fn environment(
    options: &RunOptions,
    account: Option<&Account>,
    term: Option<&OsStr>,
) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut environment = vec![(b"PATH".to_vec(), DEFAULT_PATH.into())];
    let mut set =
        |name: &[u8], value: &[u8]| match environment.iter_mut().find(|(known, _)| known == name) {
            Some((_, old)) => *old = Vec::from(value),
            None => environment.push((name.into(), value.into())),
        };
    match options.host {
        true => env::vars_os().for_each(|(name, value)| set(name.as_bytes(), value.as_bytes())),
        false => set(b"HOME", b"/root"),
    }
    if let Some(account) = account {
        set(b"HOME", &account.home);
        if let Some(name) = &account.name {
            set(b"USER", name);
            set(b"LOGNAME", name);
        }
    }
    term.inspect(|term| set(b"TERM", term.as_bytes()));
    options
        .env
        .iter()
        .for_each(|(name, value)| set(name, value));
    environment
}

pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    // Linux fills up to 256 bytes in one call.
    getrandom(&mut bytes[..], GetRandomFlags::empty()).cannot("get random bytes")?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;
    use crate::cli::Cli;
    use crate::failure::printable;

    /// The user, and the variables after `PATH`.
    fn configured(options: &str) -> (User, String) {
        let cli = Cli::parse_from(format!("vmm {options} -- player").split_whitespace());
        let mut root = Root::new(Vec::new(), None).unwrap();
        let config = configure(
            &cli.run,
            "/".into(),
            cli.run.command.clone(),
            false,
            &mut root,
        )
        .unwrap();
        (config.user, printable(&config.environment[1..].join(&b' ')))
    }

    #[test]
    fn the_environment_follows_the_user_unless_it_is_given() {
        let user = |id| User {
            uid: id,
            gid: id,
            groups: vec![id],
        };
        assert_eq!(configured(""), (User::default(), "HOME=/root".into()));
        assert_eq!(configured("--user 1000"), (user(1000), "HOME=/".into()));
        assert_eq!(
            configured("--user nobody:nogroup --env USER=me"),
            (
                user(65534),
                "HOME=/nonexistent USER=me LOGNAME=nobody".into()
            )
        );
    }
}
