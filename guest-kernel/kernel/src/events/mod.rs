//! Files through which tasks tell each other, or hear from the kernel, of events.

pub mod aio;
pub mod epoll;
pub mod eventfd;
pub mod inotify;
pub mod timerfd;
