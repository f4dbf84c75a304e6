//! The thread that runs `on_change` for each alert in the [`Outbox`], and logs what becomes of those that fail.

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, thread};

use derive_new::new;
use parking_lot::{Condvar, Mutex, MutexGuard};

use super::hook::{Facts, Hook};
use super::log::{Level, Log};
use super::outbox::{Alert, CAPACITY, GivenUp, LIFETIME, Outbox, Step};

/// How long the end of the daemon waits for the last tries.
const CLOSE_LIMIT: Duration = Duration::from_secs(2);

/// A hook with the alerts that wait for it.
#[derive(new)]
pub struct Delivery {
    pub hook: Hook,
    log: Log,
    #[new(default)]
    outbox: Mutex<Outbox>,
    #[new(default)]
    changed: Condvar,
}

impl Delivery {
    /// Never waits for the command.
    pub fn push(&self, message: String, facts: Facts) {
        if let Some(dropped) = self.outbox.lock().push(message, facts, Instant::now()) {
            self.log_dropped(&dropped, &format!("{CAPACITY} other alerts are waiting"));
        }
        self.changed.notify_all();
    }

    pub fn waiting_count(&self) -> usize {
        self.outbox.lock().len()
    }

    /// For when the command is known to work again.
    pub fn retry_now(&self) {
        self.outbox.lock().retry_now();
        self.changed.notify_all();
    }

    pub fn start(self: &Arc<Self>) -> io::Result<()> {
        let delivery = Arc::clone(self);
        thread::Builder::new().name("on-change".into()).spawn(move || delivery.run()).map(drop)
    }

    fn run(&self) {
        let mut outbox = self.outbox.lock();
        loop {
            match outbox.next_step(Instant::now()) {
                Step::Try(alert) => self.try_alert(&mut outbox, &alert),
                Step::WaitUntil(time) => drop(self.changed.wait_until(&mut outbox, time)),
                Step::Idle => self.changed.wait(&mut outbox),
            }
        }
    }

    fn try_alert(&self, outbox: &mut MutexGuard<Outbox>, alert: &Alert) {
        let Alert { message, facts, failures, .. } = alert;
        match MutexGuard::unlocked(outbox, || self.hook.run(facts.clone())) {
            Ok(()) => {
                outbox.delivered();
                if *failures > 0 {
                    let tries = failures + 1;
                    self.log.write(Level::Info, format_args!("on_change delivered \"{message}\" at try {tries}"));
                }
            }
            Err(failure) => match outbox.failed(Instant::now()) {
                Some(reason) => self.log_dropped(alert, &format!("{failure}, and {}", explain(reason))),
                None if *failures == 0 => {
                    self.log.write(Level::Warning, format_args!("{failure}; \"{message}\" will be tried again"));
                }
                None => {}
            },
        }
        self.changed.notify_all();
    }

    /// Gives each waiting alert a last try, for a short and bounded time, and logs those that remain.
    pub fn close(&self) {
        let mut outbox = self.outbox.lock();
        outbox.close();
        self.changed.notify_all();
        self.changed.wait_while_for(&mut outbox, |outbox| outbox.len() > 0, CLOSE_LIMIT);
        for alert in outbox.take_all() {
            self.log_dropped(&alert, "the pool was unmounted before on_change had finished");
        }
    }

    fn log_dropped(&self, alert: &Alert, reason: &str) {
        self.log.write(Level::Warning, format_args!("dropped the alert \"{}\": {reason}", alert.message));
    }
}

fn explain(reason: GivenUp) -> String {
    match reason {
        GivenUp::Overtaken => "it has delivered a later alert".into(),
        GivenUp::Expired => format!("the alert is {} hours old", LIFETIME.as_secs() / 3600),
        GivenUp::Closing => "the pool is being unmounted".into(),
    }
}
