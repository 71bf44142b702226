//! Who is using which volume. Holds are taken under the engine's lock, so they and the names change in one order.

use std::sync::Arc;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::Pool;
use super::name::{Name, shown};
use super::resolve::find;
use crate::fs::driver::Driver;
use crate::fs::format::Cookie;
use crate::fs::{ErrorKind, File, Result, Stall, Try};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum User {
    Client(String),
    /// Commands on one volume take turns. Clients may carry on beside this one.
    Command,
    /// A command that changes what clients would see, and so excludes them.
    Replacement,
}

#[derive(Default)]
pub(super) struct Users(Mutex<FxHashMap<Cookie, Vec<User>>>);

/// One user's hold on a volume. It must not be dropped under the engine's lock.
pub(super) struct Hold {
    users: Arc<Users>,
    driver: Arc<Driver>,
    file: Cookie,
    user: User,
}

impl Users {
    pub(super) fn has_other_clients(&self, file: Cookie) -> bool {
        self.0.lock().get(&file).is_some_and(|users| users.len() > 1)
    }

    /// Passes if `user` could take a hold now.
    pub(super) fn admit(&self, file: Cookie, name: &str, user: &User) -> Try<()> {
        let in_use = |by: &str, advice: &str| {
            Stall::refuse(ErrorKind::InUse, format!("{} is in use by {by}; {advice}", shown(name)))
        };
        for other in self.0.lock().get(&file).into_iter().flatten() {
            match (user, other) {
                (User::Replacement, User::Client(client)) => return Err(in_use(client, "disconnect it first")),
                (User::Client(_), User::Replacement) => {
                    return Err(in_use("a command", "try again when that has ended"));
                }
                (User::Client(_), _) | (_, User::Client(_)) => {}
                _ => return Err(Stall::Busy),
            }
        }
        Ok(())
    }
}

impl Pool {
    /// Call it under the engine's lock.
    pub(super) fn take_hold(&self, file: Cookie, name: &str, user: &User) -> Try<Hold> {
        self.users.admit(file, name, user)?;
        self.users.0.lock().entry(file).or_default().push(user.clone());
        Ok(Hold { users: self.users.clone(), driver: self.driver().clone(), file, user: user.clone() })
    }

    pub(super) async fn hold(&self, name: Name<'_>, user: User) -> Result<(File, Hold)> {
        let hold = self.driver().change(|state| {
            let (file, _) = find(state.namespace(), name)?;
            let hold = self.take_hold(file, name.text(), &user)?;
            Ok((File::open(self.driver(), state, file), hold))
        });
        hold.await
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let mut all = self.users.0.lock();
        let users = all.entry(self.file).or_default();
        if let Some(own) = users.iter().position(|user| *user == self.user) {
            users.remove(own);
        }
        if users.is_empty() {
            all.remove(&self.file);
        }
        drop(all);
        self.driver.progress().notify();
    }
}
