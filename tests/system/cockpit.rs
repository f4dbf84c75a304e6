//! The Cockpit page, installed from its package and used in Chromium by someone who logs in.
//!
//! With `PLYFS_SCREENSHOTS=DIR` it leaves pictures there.

use std::env;
use std::net::TcpStream;

use rustix::process::Signal;

use crate::browser::Browser;
use crate::common::command::Run;
use crate::common::wait::{seconds, wait_until};
use crate::drives::Drives;
use crate::machine::{Machine, on_new_machine};
use crate::manual::block;
use crate::package;

const ADDRESS: &str = "127.0.0.1:9090";
const FRAME: &str = "iframe[name$='/plyfs'][data-loaded]";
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
        let _server = machine.shell(serve).start();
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
