//! A terminal's ioctls.

use linux_raw_sys::ioctl::*;

use super::Terminal;
use crate::memory::UserPtr;
use crate::prelude::*;
use crate::signal::Signal;
use crate::vfs::Caller;

/// Which end the request came through.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Side {
    Program,
    /// That of a pseudo-terminal's master, to which job control does not apply.
    Master,
}

impl Terminal {
    pub(super) async fn control(
        self: &Rc<Self>,
        caller: &dyn Caller,
        request: u32,
        argument: u64,
        side: Side,
    ) -> Result {
        let jobs = self.all.jobs;
        let (job, number) = (jobs.job(caller), UserPtr::<u32>::new(argument));
        let is_ours = side == Side::Master || self.controls(job);
        if side == Side::Program
            && matches!(
                request,
                TCSETS | TCSETSW | TCSETSF | TIOCSPGRP | TCFLSH | TCXONC | TCSBRK
            )
        {
            self.check_foreground(caller, Signal::TTOU).await?;
        }
        match request {
            TCGETS => {
                let settings = self.discipline.borrow().settings();
                return UserPtr::new(argument).write(caller, settings).await;
            }
            // Output is processed as it is written, so there is none to wait for.
            TCSETS | TCSETSW | TCSETSF => {
                let settings = UserPtr::new(argument).read(caller).await?;
                let mut discipline = self.discipline.borrow_mut();
                if request == TCSETSF {
                    discipline.flush_input();
                }
                discipline.configure(settings);
            }
            TCSBRK | TCSBRKP => {}
            TCFLSH => {
                let mut discipline = self.discipline.borrow_mut();
                ensure(argument <= linux::TCIOFLUSH.into(), EINVAL)?;
                if argument != linux::TCOFLUSH.into() {
                    discipline.flush_input();
                }
                if argument != linux::TCIFLUSH.into() {
                    discipline.flush_output();
                }
            }
            TCXONC => {
                ensure(argument <= linux::TCOON.into(), EINVAL)?;
                self.discipline.borrow_mut().stopped = argument == linux::TCOOFF.into();
            }
            TIOCGWINSZ => return UserPtr::new(argument).write(caller, self.size.get()).await,
            TIOCSWINSZ => {
                self.resize(UserPtr::new(argument).read(caller).await?)
                    .await
            }
            FIONREAD | TIOCOUTQ => {
                let (input, output) = {
                    let discipline = self.discipline.borrow();
                    (
                        discipline.readable().unwrap_or(0),
                        discipline.pending_output(),
                    )
                };
                let len = if (request == FIONREAD) == (side == Side::Program) {
                    input
                } else {
                    output
                };
                return number.write(caller, len as u32).await;
            }
            TIOCGPGRP if is_ours => {
                return number
                    .write(caller, self.foreground.get().map_or(0, |group| group.0))
                    .await;
            }
            TIOCGSID if is_ours => {
                return number
                    .write(caller, self.session.get().ok_or(ENOTTY)?.0)
                    .await;
            }
            TIOCSPGRP if self.controls(job) => {
                let group = Pid(number.read(caller).await?);
                ensure(group.0 as i32 >= 0, EINVAL)?;
                jobs.check_group(group, job.session).await?;
                self.foreground.set(Some(group));
            }
            TIOCSCTTY if self.controls(job) && job.session == job.pid => {}
            TIOCSCTTY => self.take_control(job)?,
            TIOCNOTTY if self.controls(job) && job.session == job.pid => {
                if let Some(group) = self.give_up_control() {
                    jobs.signal_group(group, Signal::HUP).await?;
                    jobs.signal_group(group, Signal::CONT).await?;
                }
            }
            TIOCGETD => return number.write(caller, 0).await,
            _ => return Err(ENOTTY),
        }
        self.changed.wake_all();
        Ok(())
    }
}
