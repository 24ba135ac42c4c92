//! The local accounts, from `/etc/passwd` and `/etc/group`. Asking NSS could wait for a network.

pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub home: String,
    name: String,
}

pub fn all() -> Vec<Account> {
    parse_accounts(&read("/etc/passwd"))
}

impl Account {
    /// Its supplementary groups.
    pub fn groups(&self) -> Vec<u32> {
        parse_groups(&read("/etc/group"), &self.name)
    }
}

fn read(path: &str) -> String {
    String::from_utf8_lossy(&std::fs::read(path).unwrap_or_default()).into_owned()
}

fn parse_accounts(passwd: &str) -> Vec<Account> {
    let account = |line: &str| {
        let [name, _, uid, gid, _, home, ..] = *line.split(':').collect::<Vec<_>>() else {
            return None;
        };
        Some(Account {
            uid: uid.parse().ok()?,
            gid: gid.parse().ok()?,
            home: home.into(),
            name: name.into(),
        })
    };
    passwd.lines().filter_map(account).collect()
}

fn parse_groups(group: &str, user: &str) -> Vec<u32> {
    let gid = |line: &str| {
        let [_, _, gid, members] = *line.split(':').collect::<Vec<_>>() else { return None };
        members.split(',').find(|&member| member == user).and(gid.parse().ok())
    };
    group.lines().filter_map(gid).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_account_has_its_own_groups_and_no_namesakes() {
        let accounts = parse_accounts("+::::::\nwww:x:33:34:Web server:/var/www:/bin/false\n\n");
        assert!(
            matches!(&accounts[..], [Account { uid: 33, gid: 34, home, .. }] if home == "/var/www")
        );
        assert_eq!(
            parse_groups("a:x:1:www\nb:x:2:www2,other\nc:x:3:other,www\nd:x:4:\n", "www"),
            [1, 3]
        );
    }
}
