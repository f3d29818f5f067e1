//! Which sources can be read, and when the thread wakes.
//!
//! Node's event loop watches one descriptor, `wakers`. That is an epoll set of three things: the epoll set
//! of all sources, a timer, and an eventfd for waking at once. Between the polls of a busy thread the
//! sources are muted, and only the other two wake it.

use crate::sys::{check, own};
use libc::{EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD, EPOLLIN};
use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::time::{Duration, Instant};

const READY_AT_ONCE: usize = 128;

pub struct Poller {
    wakers: OwnedFd,
    sources: OwnedFd,
    muted: bool,
    timer: OwnedFd,
    /// When the timer fires. From then on it is readable, until it is set again.
    armed: Option<Instant>,
    /// An eventfd, because setting a hardware timer is slow, above all in a virtual machine.
    wake_up: OwnedFd,
    wake_up_pending: bool,
    events: Box<[libc::epoll_event; READY_AT_ONCE]>,
}

fn control(set: &OwnedFd, operation: i32, fd: RawFd, events: i32, key: usize) -> io::Result<()> {
    let mut event = libc::epoll_event { events: events as u32, u64: key as u64 };
    // SAFETY: `event` outlives the call.
    check(unsafe { libc::epoll_ctl(set.as_raw_fd(), operation, fd, &mut event) }).map(drop)
}

impl Poller {
    pub fn new() -> io::Result<Self> {
        // SAFETY: none of these calls takes a pointer.
        let poller = unsafe {
            Self {
                wakers: own(libc::epoll_create1(libc::EPOLL_CLOEXEC))?,
                sources: own(libc::epoll_create1(libc::EPOLL_CLOEXEC))?,
                muted: false,
                timer: own(libc::timerfd_create(
                    libc::CLOCK_MONOTONIC,
                    libc::TFD_CLOEXEC | libc::TFD_NONBLOCK,
                ))?,
                armed: None,
                wake_up: own(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK))?,
                wake_up_pending: false,
                events: Box::new([libc::epoll_event { events: 0, u64: 0 }; READY_AT_ONCE]),
            }
        };
        for waker in [&poller.sources, &poller.timer, &poller.wake_up] {
            control(&poller.wakers, EPOLL_CTL_ADD, waker.as_raw_fd(), EPOLLIN, 0)?;
        }
        Ok(poller)
    }

    /// Readable when the engine must be polled.
    pub fn fd(&self) -> RawFd {
        self.wakers.as_raw_fd()
    }

    pub fn add(&self, fd: RawFd, id: usize) -> io::Result<()> {
        control(&self.sources, EPOLL_CTL_ADD, fd, EPOLLIN, id)
    }

    /// Closing is not enough: a descriptor with a duplicate would stay in the set.
    pub fn remove(&self, fd: RawFd) {
        let _ = control(&self.sources, EPOLL_CTL_DEL, fd, 0, 0);
    }

    /// Appends the ids of the readable sources, muted or not. Returns true if there may be more.
    pub fn ready(&mut self, ids: &mut Vec<usize>) -> bool {
        if std::mem::take(&mut self.wake_up_pending) {
            // SAFETY: the pointer is to a live integer.
            unsafe { libc::eventfd_read(self.wake_up.as_raw_fd(), &mut 0) };
        }
        let (set, events) = (self.sources.as_raw_fd(), &mut self.events);
        // SAFETY: the pointer and the count describe `events`.
        let count = unsafe { libc::epoll_wait(set, events.as_mut_ptr(), READY_AT_ONCE as i32, 0) };
        ids.extend(events[..count.max(0) as usize].iter().map(|event| event.u64 as usize));
        count as usize == READY_AT_ONCE
    }

    /// While muted, a readable source does not wake the thread.
    pub fn set_muted(&mut self, muted: bool) {
        let events = if muted { 0 } else { EPOLLIN };
        if muted != self.muted
            && control(&self.wakers, EPOLL_CTL_MOD, self.sources.as_raw_fd(), events, 0).is_ok()
        {
            self.muted = muted;
        }
    }

    /// Makes sure of a wake-up no later than `deadline`. Call it after every poll, even with none, or a
    /// timer that has fired would wake the thread again and again.
    pub fn wake_by(&mut self, deadline: Option<Instant>) {
        let now = Instant::now();
        match (deadline, self.armed) {
            (Some(deadline), _) if deadline <= now => self.wake_now(),
            (_, Some(armed)) if armed > now && deadline.is_none_or(|deadline| armed <= deadline) => {}
            (None, None) => {}
            _ => self.set_timer(deadline, now),
        }
    }

    fn wake_now(&mut self) {
        if !std::mem::replace(&mut self.wake_up_pending, true) {
            // SAFETY: the call takes no pointer.
            unsafe { libc::eventfd_write(self.wake_up.as_raw_fd(), 1) };
        }
    }

    fn set_timer(&mut self, deadline: Option<Instant>, now: Instant) {
        self.armed = deadline;
        // A wait of zero stops the timer.
        let wait = deadline.map_or(Duration::ZERO, |deadline| deadline - now);
        let it_value = libc::timespec { tv_sec: wait.as_secs() as _, tv_nsec: wait.subsec_nanos() as _ };
        let setting = libc::itimerspec { it_interval: libc::timespec { tv_sec: 0, tv_nsec: 0 }, it_value };
        // SAFETY: `setting` outlives the call, and the old value is not asked for.
        unsafe { libc::timerfd_settime(self.timer.as_raw_fd(), 0, &setting, std::ptr::null_mut()) };
    }
}
