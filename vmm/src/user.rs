//! `--user`: who the user is, by the guest's `/etc/passwd` and `/etc/group`.

use std::collections::BTreeSet;

use redline_abi::boot::User;

use crate::cli::{NameOrId, UserSpec, parse_id};
use crate::failure::{Result, fail, printable};

/// Linux's `NGROUPS_MAX`.
const MAX_GROUPS: usize = 65_536;
/// Longer lines of `/etc/passwd` are ignored, since their fields end up in the environment.
const MAX_PASSWD_LINE: usize = 8192;

/// Whom the program runs as.
#[derive(Debug, PartialEq, Eq)]
pub struct Account {
    pub user: User,
    /// `None` if `/etc/passwd` has no entry for the user.
    pub name: Option<Vec<u8>>,
    pub home: Vec<u8>,
}

impl UserSpec {
    /// Takes the contents of the guest's two files. Malformed lines are skipped, and the first
    /// entry that matches counts.
    pub fn resolve(&self, passwd: &[u8], group: &[u8]) -> Result<Account> {
        let entry = (lines(passwd).filter_map(PasswdEntry::parse)).find(|entry| match &self.user {
            NameOrId::Name(name) => entry.name == name,
            NameOrId::Id(uid) => entry.uid == *uid,
        });
        let uid = match (&self.user, &entry) {
            (_, Some(entry)) => entry.uid,
            (NameOrId::Id(uid), None) => *uid,
            (NameOrId::Name(name), None) => return unknown("user", name, "/etc/passwd"),
        };
        let all_groups = || lines(group).filter_map(GroupEntry::parse);
        let gid = match &self.group {
            None => entry.as_ref().map_or(uid, |entry| entry.gid),
            Some(NameOrId::Id(gid)) => *gid,
            Some(NameOrId::Name(name)) => match all_groups().find(|group| group.name == name) {
                Some(group) => group.gid,
                None => return unknown("group", name, "/etc/group"),
            },
        };

        let name = entry.as_ref().map(|entry| entry.name);
        let joined = all_groups().filter(|group| name.is_some_and(|name| group.has(name)));
        let groups: BTreeSet<_> = joined.map(|group| group.gid).chain([gid]).collect();
        if groups.len() > MAX_GROUPS {
            fail!(
                "the guest's /etc/group puts user {uid} in more than {MAX_GROUPS} groups; add one \
                 with fewer, with --add FILE:/etc/group"
            );
        }
        let home = entry
            .map(|entry| entry.home)
            .filter(|home| !home.is_empty());
        Ok(Account {
            user: User {
                uid,
                gid,
                groups: groups.into_iter().collect(),
            },
            name: name.map(Vec::from),
            home: home.unwrap_or(b"/").into(),
        })
    }
}

fn unknown(kind: &str, name: &[u8], file: &str) -> Result<Account> {
    fail!(
        "the guest's {file} has no {kind} called {}; give --user a number, or add a file that has \
         the name with --add FILE:{file}",
        printable(name)
    )
}

struct PasswdEntry<'a> {
    name: &'a [u8],
    uid: u32,
    gid: u32,
    home: &'a [u8],
}

impl<'a> PasswdEntry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        match fields(line)[..] {
            [name @ [_, ..], _, uid, gid, ref rest @ ..] if line.len() <= MAX_PASSWD_LINE => {
                Some(Self {
                    name,
                    uid: parse_id(uid)?,
                    gid: parse_id(gid)?,
                    home: rest.get(1).copied().unwrap_or_default(),
                })
            }
            _ => None,
        }
    }
}

struct GroupEntry<'a> {
    name: &'a [u8],
    gid: u32,
    members: &'a [u8],
}

impl<'a> GroupEntry<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        match fields(line)[..] {
            [name, _, gid, ref rest @ ..] => Some(Self {
                name,
                gid: parse_id(gid)?,
                members: rest.first().copied().unwrap_or_default(),
            }),
            _ => None,
        }
    }

    fn has(&self, user: &[u8]) -> bool {
        let mut members = self.members.split(|&byte| byte == b',');
        members.any(|member| member.trim_ascii() == user)
    }
}

/// The lines that are not comments, and that a C string could hold.
fn lines(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    let all = file.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    all.filter(|line| !line.starts_with(b"#") && !line.contains(&0))
}

/// No line has more than seven.
fn fields(line: &[u8]) -> Vec<&[u8]> {
    line.splitn(7, |&byte| byte == b':').collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PASSWD: &[u8] = b"#old:x:70:70::/old:/bin/sh\n\nbroken\nbad:x:-1:0::/:\n\
        zero:x:71:71::/a\0b:\n:x:72:0::/:\n\xff:x:9:9\n\
        postgres:x:101:104:PostgreSQL,,,:/var/lib/postgresql:/bin/bash\n\
        postgres:x:5:5::/second:\n3com:x:73:74:::";
    const GROUP: &[u8] = b"ssl-cert:x:103:www, postgres\r\npostgres:x:104:\nnear:x:7:postgres2\n\
        bad:x:many:postgres\naudio:x:29:postgres\nagain:x:29:postgres\nshort:x:8";

    fn resolve(text: &str, passwd: &[u8], group: &[u8]) -> Result<Account> {
        UserSpec::parse(text.into()).unwrap().resolve(passwd, group)
    }

    #[test]
    fn names_and_numbers_follow_the_guests_files() {
        let (postgres, home) = (Some("postgres"), "/var/lib/postgresql");
        for (text, uid, gid, groups, name, home) in [
            ("postgres", 101, 104, &[29, 103, 104][..], postgres, home),
            ("101", 101, 104, &[29, 103, 104], postgres, home),
            ("postgres:short", 101, 8, &[8, 29, 103], postgres, home),
            ("101:0", 101, 0, &[0, 29, 103], postgres, home),
            ("3com", 73, 74, &[74], Some("3com"), "/"),
            ("1000:audio", 1000, 29, &[29], None, "/"),
            ("70", 70, 70, &[70], None, "/"),
            ("72", 72, 72, &[72], None, "/"),
        ] {
            let groups = groups.into();
            let expected = Account {
                user: User { uid, gid, groups },
                name: name.map(Vec::from),
                home: home.into(),
            };
            assert_eq!(resolve(text, PASSWD, GROUP).unwrap(), expected, "{text}");
        }
    }

    #[test]
    fn an_unknown_name_gets_a_cause_and_a_remedy() {
        for (text, cause, remedy) in [
            ("post", "no user called post;", "--add FILE:/etc/passwd"),
            ("bad", "no user called bad;", "a number"),
            ("zero", "no user called zero;", "a number"),
            ("a\x1b[2J", "called a\u{fffd}[2J;", "a number"),
            ("0:bad", "no group called bad;", "--add FILE:/etc/group"),
        ] {
            let message = resolve(text, PASSWD, GROUP).unwrap_err().message;
            assert!(
                message.contains(cause) && message.contains(remedy),
                "{message}"
            );
        }
    }

    #[test]
    fn the_files_cannot_make_the_configuration_huge() {
        let long = format!("long:x:1:1::/{}:", "h".repeat(MAX_PASSWD_LINE));
        assert!(resolve("long", long.as_bytes(), b"").is_err());
        let groups = |count| {
            (0..count)
                .map(|gid| format!("g:x:{gid}:postgres\n"))
                .collect::<String>()
        };
        let with = |count: usize| resolve("postgres", PASSWD, groups(count).as_bytes());
        assert_eq!(with(MAX_GROUPS).unwrap().user.groups.len(), MAX_GROUPS);
        assert!(
            with(MAX_GROUPS + 1)
                .unwrap_err()
                .message
                .contains("65536 groups")
        );
    }
}
