//! Running another program that the daemon cannot afford to wait on for ever.

use std::io::{self, ErrorKind};
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group};

/// After `limit`, kills the program together with all that it started.
pub fn run_within(command: &mut Command, limit: Duration) -> io::Result<ExitStatus> {
    let mut child = command.process_group(0).spawn()?;
    let deadline = Instant::now() + limit;
    while Instant::now() < deadline {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        thread::sleep(Duration::from_millis(5));
    }
    // The child has not been reaped, so its id still names its group.
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    // Even a killed process can stay stuck on a hung disk.
    thread::Builder::new().spawn(move || child.wait())?;
    Err(io::Error::new(ErrorKind::TimedOut, format!("it was killed after {limit:?}")))
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;

    #[test]
    fn a_slow_program_is_killed_with_its_children() {
        let (mut reader, writer) = io::pipe().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", "(sleep 20; echo survived) & wait"]).stdout(writer);
        let error = run_within(&mut command, Duration::from_millis(200)).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::TimedOut);
        drop(command);
        assert_eq!(reader.read(&mut [0; 16]).unwrap(), 0);
    }
}
