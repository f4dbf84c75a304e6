fn main() -> std::process::ExitCode {
    // glibc gives threads heaps of their own, and each would keep its peak of the daemon's caches.
    #[cfg(target_env = "gnu")]
    // SAFETY: it only sets a number in the allocator, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
    plyfs::run_command_line()
}
