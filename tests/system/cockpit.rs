//! The Cockpit page, installed from its package and used in Chromium by someone who logs in.
//!
//! With `PLYFS_SCREENSHOTS=DIR` it leaves pictures there.

use std::env;
use std::net::TcpStream;

use rustix::process::{Pid, Signal, kill_process};

use crate::browser::Browser;
use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};
use crate::drives::Drives;
use crate::machine::{Machine, on_new_machine};
use crate::manual::block;
use crate::package;

const ADDRESS: &str = "127.0.0.1:9090";
const FRAME: &str = "iframe[name$='/plyfs'][data-loaded]";
const SERVER_ID: &str = "/run/test/cockpit-ws.pid";
const PASSWORD: &str = "only on this loopback";

/// The install page's pool, and the page as a member of `sudo` first sees it: with limited access.
fn with_page(test: impl FnOnce(&Machine, &Browser) + Send) {
    on_new_machine(|machine| {
        let _drives = Drives::attach(machine, "sdb sdc sdd sde sdf sdg sdh sdi NEW");
        machine.stand_in_for_systemd();
        package::build(machine);
        package::install(machine, "/srv/*.deb");
        machine.sh(block("install", "mkfs"));
        machine.sh(block("install", "plyfs create"));
        machine.write("/etc/plyfs/tank.conf", block("install", "mount = "));
        machine.sh(block("install", "systemctl enable"));
        machine.sh(&format!(
            "useradd --groups sudo --create-home --home-dir /srv/owner owner; echo 'owner:{PASSWORD}' | chpasswd"
        ));

        // Each login starts a bus, whose socket would outlive the machine in the real /tmp.
        machine.sh("chmod 1777 /dev/shm; sed -i s,tmpdir=/tmp,tmpdir=/dev/shm, /usr/share/dbus-1/session.conf");

        let serve = "exec /usr/lib/cockpit/cockpit-ws --no-tls --address 127.0.0.1 --port 9090";
        let server = machine.shell(serve).start();
        machine.write(SERVER_ID, &server.id().to_string());
        wait_until("Cockpit listens", seconds(30), || TcpStream::connect(ADDRESS).is_ok());
        let browser = Browser::start(machine);
        browser.resize(1280, 1080);
        browser.open(&format!("http://{ADDRESS}/plyfs"));
        browser.type_in("#login-user-input", "owner");
        browser.type_in("#login-password-input", PASSWORD);
        browser.click("#login-button");
        browser.enter(Some(FRAME));
        test(machine, &browser);
    });
}

fn become_administrator(browser: &Browser) {
    browser.enter(None);
    browser.click("#super-user-indicator button");
    browser.type_in("[role=dialog] input[type=password]", &format!("{PASSWORD}\n"));
    browser.wait_for("#super-user-indicator", "Administrative access");
    browser.open(&format!("http://{ADDRESS}/plyfs"));
    browser.enter(Some(FRAME));
}

/// Looks at the page in light, dark and narrow windows. In none may it be wider than the window.
fn look(machine: &Machine, browser: &Browser, moment: &str) {
    for (style, width, height) in [("dark", 1280, 1080), ("light", 375, 1900), ("light", 1280, 1080)] {
        // As the Session menu does it.
        browser.eval(&format!(
            "(parent.dispatchEvent(new CustomEvent('cockpit-style', {{ detail: {{ style: '{style}' }} }})),
              parent.localStorage.setItem('shell:style', '{style}'))"
        ));
        browser.resize(width, height);
        let scheme = "getComputedStyle(document.documentElement).colorScheme";
        wait_until("the page has the style", seconds(30), || browser.eval(scheme) == style);
        if let Some(folder) = env::var_os("PLYFS_SCREENSHOTS") {
            machine.write("/run/test/screenshot", &browser.screenshot());
            let save = format!(r#"base64 -d /run/test/screenshot >"$0/{moment}-{style}-{width}.png""#);
            machine.shell(&save).arg(std::path::absolute(folder).unwrap()).ok();
        }
        assert_eq!(browser.eval("document.documentElement.scrollWidth > innerWidth"), false, "{moment} at {width}");
    }
}

/// The page must come to say this, in a colour no kinder than the exit code of `status`.
#[track_caller]
fn expect_verdict(machine: &Machine, browser: &Browser, words: &str, level: &str) {
    browser.wait_for(&format!(".verdict:has(.sign.{level})"), words);
    let code = machine.try_sh("plyfs status --strict /srv/tank").status.code().unwrap();
    let rank = ["good", "worrying", "bad"].iter().position(|it| *it == level).unwrap();
    assert!(rank as i32 >= code.min(2), "{level}, where `status` exits with {code}");
}

#[test]
fn it_follows_a_disk_that_is_pulled_and_rebuilt_and_its_buttons_work() {
    with_page(|machine, browser| {
        machine.sh("cd /srv/tank; for n in 1 2 3; do head -c 200M /dev/urandom >film$n; done; plyfs sync .");
        become_administrator(browser);
        expect_verdict(machine, browser, "/srv/tank is healthy", "good");
        browser.wait_for(".verdict", "any 2 disks may fail");
        assert_eq!(browser.text(".bay .state"), ["online"; 8].join("\n"));
        browser.wait_for(".space", "600.0 MiB");

        browser.type_in("input[name=snapshot]", "before-tidying");
        browser.click("button[name=take]");
        browser.wait_for(".snapshots", "before-tidying");
        machine.sh("cd /srv/tank; cmp film1 .snapshots/before-tidying/film1; rm film1");
        browser.click("button[name=take]");
        wait_until("there are two snapshots", seconds(45), || {
            browser.text(".snapshots td.amount").lines().count() == 2
        });
        browser.wait_for(".snapshots td.amount", "200.0 MiB");

        machine.sh("plyfs pause /srv/tank");
        browser.click("button[name=scrub]");
        browser.wait_for(".job", "Scrub");
        browser.wait_for(".job", "paused");
        machine.sh("plyfs resume /srv/tank");
        wait_until("the scrub ends", seconds(45), || !browser.text(".space").contains("none has finished"));
        look(machine, browser, "healthy");

        machine.sh("umount -l /mnt/disk3");
        expect_verdict(machine, browser, "is degraded", "worrying");
        browser.wait_for(".verdict", "1 more disk may fail");
        browser.wait_for(".bay.bad.empty", "/mnt/disk3/tank");
        browser.wait_for(".advice code", "plyfs replace /srv/tank /mnt/disk3/tank");
        browser.wait_for(".history", "/mnt/disk3/tank");
        look(machine, browser, "degraded");

        let new_disk = block("recipes", "new_disk() {");
        machine.sh(&format!("plyfs limit /srv/tank 10M\n{new_disk}\nnew_disk /dev/NEW /mnt/disk3"));
        browser.wait_for(".job", "Rebuild");
        wait_until("the bar moves", seconds(45), || {
            browser.eval("document.querySelector('.job .used').offsetWidth") != 0
        });
        machine.sh("plyfs limit /srv/tank 1M");
        expect_verdict(machine, browser, "is rebuilding", "worrying");
        browser.wait_for(".bay.worrying", "/mnt/disk3/tank");
        look(machine, browser, "rebuilding");
        machine.sh("plyfs limit /srv/tank off");
        expect_verdict(machine, browser, "is healthy", "good");
        assert_eq!(browser.text(".bay .state"), ["online"; 8].join("\n"));
    });
}

#[test]
fn it_keeps_names_as_text_and_never_calls_a_pool_safe_that_it_cannot_check() {
    with_page(|machine, browser| {
        browser.wait_for("#notices", "limited access");
        browser.wait_for(".verdict:has(.bad)", "/srv/tank cannot be checked");
        look(machine, browser, "limited");
        become_administrator(browser);
        expect_verdict(machine, browser, "is healthy", "good");

        // Markup, a byte that is not UTF-8, a backslash, and what a shell would expand.
        let odd = r"odd=$'/srv/<img src=x>\xff\\ $(id)'";
        machine.sh(&format!(
            r#"{odd}; mkdir "$odd" /mnt/disk{{6..8}}/'<i>'
               plyfs create /mnt/disk*/'<i>'; plyfs mount /mnt/disk*/'<i>' "$odd""#
        ));
        browser.wait_for("h1", r"/srv/<img src=x>\xff\\ $(id) is healthy");
        browser.wait_for(".bay", "/mnt/disk6/<i>");
        let second = ".pool:has(.bay):not(:has(.bay:nth-child(4)))";
        for (name, outcome) in [("--<i>$(id)", "Took the snapshot --<i>$(id)"), ("a/b", "cannot have a slash")] {
            browser.type_in(&format!("{second} input"), name);
            browser.click(&format!("{second} button[name=take]"));
            browser.wait_for(".outcome", outcome);
        }
        machine.sh(&format!(r#"{odd}; test -d "$odd"/.snapshots/'--<i>$(id)'"#));
        browser.wait_for(".snapshots", "--<i>$(id)");

        machine.sh("head -c 8M /dev/urandom >'/srv/tank/<img src=y>'; plyfs sync /srv/tank
             shred --exact -n 1 $(find /mnt/disk1/tank -name '*.shard'); plyfs scrub /srv/tank --wait");
        expect_verdict(machine, browser, "/srv/tank needs attention", "worrying");
        browser.wait_for(".bay.worrying:has(.errors)", "/mnt/disk1/tank");
        browser.wait_for(".advice", "/mnt/disk1/tank");
        machine.sh("plyfs clear /srv/tank");
        expect_verdict(machine, browser, "/srv/tank is healthy", "good");

        machine.sh("shred --exact -n 1 $(find /mnt/disk[1-3]/tank -name '*.shard')");
        machine.try_sh("plyfs scrub /srv/tank --wait").exits(1);
        expect_verdict(machine, browser, "/srv/tank is damaged", "bad");
        browser.wait_for(".advice li", "<img src=y>");
        browser.wait_for(".bay .errors", "checksum error");
        assert_eq!(browser.eval("document.querySelectorAll('img, i').length"), 0);
        look(machine, browser, "damaged");

        machine.sh("systemctl stop plyfs@tank");
        browser.wait_for(".verdict:has(.worrying)", "Found on /mnt/disk1/tank");
        machine.signal_daemon(Signal::STOP);
        browser.wait_for(".verdict:has(.bad)", "$(id) cannot be checked");
        assert!(!browser.text("body").contains("online"));
        machine.signal_daemon(Signal::CONT);
        browser.wait_for("h1", "$(id) is healthy");
    });
}

/// Sends a signal to Cockpit's web server. While that is stopped, the page's connection is open but carries nothing.
fn signal_web_server(signal: Signal) {
    let id = std::fs::read_to_string(SERVER_ID).unwrap().parse().unwrap();
    kill_process(Pid::from_raw(id).unwrap(), signal).unwrap();
}

/// Has the page note its heading at each change of the verdict. A test that only polled could miss a brief one.
fn record_headings(browser: &Browser) {
    browser.eval(
        "(window.recorder?.disconnect(), window.headings = [],
          window.recorder = new MutationObserver(() => headings.push(document.querySelector('h1').textContent)),
          recorder.observe(document.querySelector('.verdict'), { childList: true }))",
    );
}

/// Waits for the first change of the verdict since [`record_headings`], and returns its heading.
#[track_caller]
fn next_heading(browser: &Browser) -> String {
    wait_until("the verdict changes", seconds(45), || browser.eval("headings.length") != 0);
    browser.eval("headings[0]").as_str().unwrap().to_owned()
}

/// Runs `leave`, which hides the page and brings it back. Returns the heading at the very moment of its return.
#[track_caller]
fn heading_on_return(browser: &Browser, leave: impl FnOnce()) -> String {
    browser.eval(
        "(window.onReturn = null, cockpit.addEventListener('visibilitychange', () => {
              if (!cockpit.hidden) window.onReturn ??= document.querySelector('h1').textContent;
          }))",
    );
    leave();
    browser.enter(Some(FRAME));
    wait_until("the page is back in sight", seconds(45), || browser.eval("onReturn").is_string());
    browser.eval("onReturn").as_str().unwrap().to_owned()
}

#[test]
fn it_shows_no_old_verdict_as_current_and_follows_a_daemon_that_dies() {
    const PENDING: &str = "/srv/tank is being checked";
    with_page(|machine, browser| {
        let wait_until_green = || browser.wait_for(".verdict:has(.good)", "/srv/tank is healthy");
        become_administrator(browser);
        wait_until_green();

        // The page withdraws its verdict long before it gives up on the command.
        record_headings(browser);
        machine.signal_daemon(Signal::STOP);
        assert_eq!(next_heading(browser), PENDING);
        machine.signal_daemon(Signal::CONT);
        wait_until_green();

        let freeze_and_wait = || {
            machine.signal_daemon(Signal::STOP);
            std::thread::sleep(seconds(5));
        };
        assert_eq!(heading_on_return(browser, || browser.behind_another_tab(freeze_and_wait)), PENDING);
        machine.signal_daemon(Signal::CONT);
        wait_until_green();

        let visit_the_overview = || {
            browser.enter(None);
            browser.click("nav a[href='/system']");
            freeze_and_wait();
            browser.click("nav a[href='/plyfs']");
        };
        assert_eq!(heading_on_return(browser, visit_the_overview), PENDING);
        machine.signal_daemon(Signal::CONT);
        wait_until_green();

        // An answer that was held up is already old when it arrives.
        machine.write("/usr/local/bin/plyfs", "#!/bin/sh\n/usr/bin/plyfs \"$@\" && touch /run/test/late && sleep 6");
        wait_until("an answer is held up", seconds(45), || std::fs::exists("/run/test/late").unwrap());
        browser.wait_for("h1", PENDING);
        record_headings(browser);
        assert_eq!(next_heading(browser), PENDING);
        machine.sh("rm /usr/local/bin/plyfs");
        wait_until_green();

        signal_web_server(Signal::STOP);
        browser.wait_for(".outdated .verdict:has(.pending)", "It was healthy on");
        signal_web_server(Signal::CONT);
        wait_until_green();

        // The event makes the page redraw before any new answer can arrive.
        let on_waking = browser.eval(
            "((now => (Date.now = () => now() + 3600e3))(Date.now), cockpit.dispatchEvent('visibilitychange'),
              document.querySelector('h1').textContent)",
        );
        assert_eq!(on_waking, PENDING, "the clock has jumped by an hour, as after a laptop's sleep");
        wait_until_green();

        machine.signal_daemon(Signal::KILL);
        browser.wait_for(".verdict:has(.bad)", "Next: Mount the pool again");
        machine.sh("plyfs list").says(&["An unknown pool is mounted at /srv/tank"]);
        browser.open(&format!("http://{ADDRESS}/plyfs"));
        browser.enter(Some(FRAME));
        browser.wait_for(".verdict:has(.bad)", "Next: Mount the pool again");
        browser.wait_for(".verdict:has(.bad)", "It may be the pool at /srv/tank");
        assert_eq!(browser.text(".sign.good, .sign.worrying"), "");
        look(machine, browser, "dead");
        machine.sh("systemctl start plyfs@tank");
        wait_until("only the mounted pool is shown", seconds(45), || browser.text("h1") == "/srv/tank is healthy");

        expect_shared_drives_to_be_counted(machine, browser);

        // Cockpit covers a page whose connection has closed, but the page beneath must not stay green either.
        signal_web_server(Signal::KILL);
        wait_until("no verdict is green", seconds(45), || {
            browser.eval("document.querySelector('.sign.good')").is_null()
        });
    });
}

/// Mounts two more pools, whose directories share drives.
fn expect_shared_drives_to_be_counted(machine: &Machine, browser: &Browser) {
    machine.sh("mkdir /srv/{pairs,single} /mnt/disk{1..4}/pairs{1,2} /mnt/disk5/single{1..3}
         for pool in pairs single; do
             plyfs create /mnt/disk*/$pool?; plyfs mount /mnt/disk*/$pool? /srv/$pool
         done");
    browser.wait_for(".verdict", "any 2 disks may fail, but only 1 drive.");
    browser.wait_for(".verdict:has(.worrying)", "any 1 disk may fail, but no whole drive.");
    browser.wait_for(".verdict:has(.good)", "any 2 disks may fail.");
}
