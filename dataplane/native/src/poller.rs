//! Which sources can be read. Node's event loop watches the eager set, which also holds the one timer.
//! Sources in the lazy set wake nobody: they are read on a tick, so that one wake-up serves many packets.

use crate::sys::{check, own};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::Instant;

const TIMER: u64 = u64::MAX;
const READY_AT_ONCE: usize = 128;

pub struct Poller {
    eager: OwnedFd,
    lazy: OwnedFd,
    timer: OwnedFd,
    /// For a wake-up at once: setting a hardware timer is slow, above all in a virtual machine.
    bell: OwnedFd,
    armed: Option<Instant>,
    events: Box<[libc::epoll_event; READY_AT_ONCE]>,
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        // SAFETY: none of these calls takes a pointer.
        let poller = unsafe {
            Self {
                eager: own(libc::epoll_create1(libc::EPOLL_CLOEXEC))?,
                lazy: own(libc::epoll_create1(libc::EPOLL_CLOEXEC))?,
                timer: own(libc::timerfd_create(
                    libc::CLOCK_MONOTONIC,
                    libc::TFD_CLOEXEC | libc::TFD_NONBLOCK,
                ))?,
                bell: own(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK))?,
                armed: None,
                events: Box::new([libc::epoll_event { events: 0, u64: 0 }; READY_AT_ONCE]),
            }
        };
        // Edge-triggered, so that neither needs a read.
        let events = libc::EPOLLIN | libc::EPOLLET;
        for waker in [&poller.timer, &poller.bell] {
            poller.control(false, libc::EPOLL_CTL_ADD, waker.as_raw_fd(), events, TIMER)?;
        }
        Ok(poller)
    }

    pub fn fd(&self) -> RawFd {
        self.eager.as_raw_fd()
    }

    fn set(&self, lazy: bool) -> RawFd {
        if lazy { self.lazy.as_raw_fd() } else { self.eager.as_raw_fd() }
    }

    fn control(&self, lazy: bool, operation: i32, fd: RawFd, events: i32, key: u64) -> io::Result<()> {
        let mut event = libc::epoll_event { events: events as u32, u64: key };
        // SAFETY: `event` outlives the call.
        check(unsafe { libc::epoll_ctl(self.set(lazy), operation, fd, &mut event) }).map(drop)
    }

    pub fn add(&self, fd: RawFd, id: usize, lazy: bool) -> io::Result<()> {
        self.control(lazy, libc::EPOLL_CTL_ADD, fd, libc::EPOLLIN, id as u64)
    }

    /// Closing is not enough: a descriptor with a duplicate would stay in the set.
    pub fn remove(&self, fd: RawFd, lazy: bool) {
        let _ = self.control(lazy, libc::EPOLL_CTL_DEL, fd, 0, 0);
    }

    /// Appends the ids of the readable sources. Returns true if there may be more.
    pub fn ready(&mut self, lazy: bool, ids: &mut Vec<usize>) -> bool {
        let set = self.set(lazy);
        let events = &mut self.events;
        // SAFETY: the pointer and the count describe `events`.
        let count = unsafe { libc::epoll_wait(set, events.as_mut_ptr(), READY_AT_ONCE as i32, 0) };
        let keys = events[..count.max(0) as usize].iter().map(|event| event.u64);
        ids.extend(keys.filter(|&key| key != TIMER).map(|key| key as usize));
        count as usize == READY_AT_ONCE
    }

    /// Makes sure of a wake-up no later than `deadline`.
    pub fn wake_by(&mut self, deadline: Instant) {
        let now = Instant::now();
        if deadline <= now {
            // SAFETY: the call takes no pointer.
            unsafe { libc::eventfd_write(self.bell.as_raw_fd(), 1) };
            return;
        }
        if self.armed.is_some_and(|armed| armed > now && armed <= deadline) {
            return;
        }
        self.armed = Some(deadline);
        let wait = deadline - now;
        let it_value = libc::timespec { tv_sec: wait.as_secs() as _, tv_nsec: wait.subsec_nanos() as _ };
        let setting = libc::itimerspec { it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 }, it_value };
        // SAFETY: `setting` outlives the call, and the old value is not asked for.
        unsafe { libc::timerfd_settime(self.timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
    }
}
