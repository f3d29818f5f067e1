//! Calls a JavaScript function, on its own thread, whenever a descriptor is readable.

use napi::bindgen_prelude::{Function, FunctionRef};
use napi::{Env, JsValue, sys};
use std::ffi::{c_int, c_void};
use std::os::fd::RawFd;
use std::ptr::null_mut;

const UV_POLL: c_int = 8;
const UV_READABLE: c_int = 1;

// Node exports libuv to its addons.
unsafe extern "C" {
    fn uv_handle_size(kind: c_int) -> usize;
    fn uv_handle_get_data(handle: *mut c_void) -> *mut c_void;
    fn uv_handle_set_data(handle: *mut c_void, data: *mut c_void);
    fn uv_poll_init(event_loop: *mut sys::uv_loop_s, handle: *mut c_void, fd: c_int) -> c_int;
    fn uv_poll_start(
        handle: *mut c_void,
        events: c_int,
        call: extern "C" fn(*mut c_void, c_int, c_int),
    ) -> c_int;
    fn uv_ref(handle: *mut c_void);
    fn uv_unref(handle: *mut c_void);
    fn uv_close(handle: *mut c_void, closed: unsafe extern "C" fn(*mut c_void));
}

struct Callback {
    env: Env,
    function: FunctionRef<(), ()>,
}

pub struct Watch {
    handle: *mut c_void,
    _callback: Box<Callback>,
}

impl Watch {
    /// The watch does not keep the event loop alive until `keep_alive` says so.
    pub fn new(env: Env, fd: RawFd, function: Function<(), ()>) -> napi::Result<Self> {
        let mut callback = Box::new(Callback { env, function: function.create_ref()? });
        let event_loop = env.get_uv_event_loop()?;
        // SAFETY: the handle has the size that libuv asks for, and is freed only by libuv's close callback.
        // `callback` is boxed, and outlives every call because `drop` closes the handle first.
        unsafe {
            let handle = libc::calloc(1, uv_handle_size(UV_POLL));
            if handle.is_null() || uv_poll_init(event_loop, handle, fd) != 0 {
                libc::free(handle);
                return Err(napi::Error::from_reason("cannot join the event loop"));
            }
            uv_handle_set_data(handle, (&raw mut *callback).cast());
            uv_poll_start(handle, UV_READABLE, on_readable);
            uv_unref(handle);
            Ok(Self { handle, _callback: callback })
        }
    }

    pub fn keep_alive(&self, alive: bool) {
        // SAFETY: the handle is open until `drop`.
        unsafe { if alive { uv_ref(self.handle) } else { uv_unref(self.handle) } }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // SAFETY: closed once; libuv makes no further call with it except to free it.
        unsafe { uv_close(self.handle, libc::free) }
    }
}

extern "C" fn on_readable(handle: *mut c_void, _status: c_int, _events: c_int) {
    // SAFETY: `Watch::new` stored a live Callback in the handle.
    let Callback { env, function } = unsafe { &*uv_handle_get_data(handle).cast::<Callback>() };
    let _ = env.run_in_scope(|| {
        let function = function.borrow_back(env)?.raw();
        let mut result = null_mut();
        // SAFETY: on the environment's thread, inside a handle scope. Unlike a plain call,
        // napi_make_callback runs the microtasks afterwards.
        unsafe {
            let status = sys::napi_make_callback(
                env.raw(),
                null_mut(),
                function,
                function,
                0,
                null_mut(),
                &mut result,
            );
            if status == sys::Status::napi_pending_exception {
                sys::napi_get_and_clear_last_exception(env.raw(), &mut result);
                sys::napi_fatal_exception(env.raw(), result);
            }
        }
        Ok(())
    });
}
