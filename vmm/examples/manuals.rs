//! `manuals PREFIX`: writes the man pages and shell completions under PREFIX/share, from the
//! definition of the command line.

#[expect(dead_code, reason = "no command line is parsed here")]
#[path = "../src/cli.rs"]
mod cli;

use std::fs::{self, File};
use std::path::PathBuf;
use std::{env, io};

use clap::CommandFactory;
use clap_complete::Shell;

const NAME: &str = "redline-vmm";
const COMPLETIONS: [(Shell, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", NAME),
    (Shell::Zsh, "zsh/vendor-completions", "_redline-vmm"),
    (Shell::Fish, "fish/vendor_completions.d", "redline-vmm.fish"),
];

fn main() -> io::Result<()> {
    let prefix = env::args_os().nth(1).map(PathBuf::from);
    let prefix = prefix.ok_or(io::Error::other("name a prefix, such as ~/.local"))?;
    let folder = |name| {
        let path = prefix.join("share").join(name);
        fs::create_dir_all(&path).map(|()| path)
    };
    clap_mangen::generate_to(cli::Cli::command(), folder("man/man1")?)?;
    for (shell, place, name) in COMPLETIONS {
        let mut file = File::create(folder(place)?.join(name))?;
        clap_complete::generate(shell, &mut cli::Cli::command(), NAME, &mut file);
    }
    Ok(())
}
