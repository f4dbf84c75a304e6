// The answer to "is my data safe?". It rests on the exit code of `plyfs status`, so it cannot be kinder.

import { el, sentence } from "./dom.js";
import { count, dateToTheSecond } from "./units.js";

const MAX_LISTED_FILES = 10;

/** `level` is good, worrying or bad. */
export function judge({ exitCode, state, can_lose, can_lose_drives, drive_noun }) {
    const word = exitCode !== 0 && state === "healthy" ? "needs attention" : `is ${state}`;
    if (exitCode === 2) return { level: "bad", word, safety: "Some data cannot be read." };
    if (can_lose === 0) {
        return { level: "bad", word, safety: "All data is readable, but one more failed disk would lose some." };
    }
    const margin = state === "healthy" ? `any ${count(can_lose, "disk")}` : count(can_lose, "more disk");
    // A daemon of an earlier version does not count drives.
    const drives = can_lose_drives ?? can_lose;
    const limit = drives < can_lose ? `, but ${wholeDrives(drives, drive_noun)}` : "";
    if (exitCode === 0 && drives > 0) {
        return { level: "good", word, safety: `All data is safe, and ${margin} may fail${limit}.` };
    }
    return { level: "worrying", word, safety: `All data is readable, and ${margin} may fail${limit}.` };
}

/** `noun` is "drive", "server" or "drive or server". */
function wholeDrives(number, noun) {
    if (number === 0) return `no whole ${noun}`;
    return `only ${number} ${number === 1 ? noun : noun.replace(" or ", "s or ") + "s"}`;
}

/** For an item of `plyfs list --json` that has no mount point. `deadMounts` are those whose pool is unknown. */
export function judgeUnmounted({ disks, problem }, deadMounts) {
    const safety = problem ?? `Its health is unknown. Found on ${disks.join(", ")}.`;
    if (deadMounts.length === 0) return { level: "worrying", word: "is not mounted", safety };
    const guess = `It may be the pool at ${deadMounts.join(" or ")}.`;
    return { level: "bad", word: "has no daemon", safety: `${guess} ${safety}` };
}

/** For a pool whose `plyfs status` has failed. */
export function judgeFailure({ message }) {
    const isDead = message.includes("no daemon answers");
    const next =
        "Mount the pool again, with `systemctl restart plyfs@NAME` if it is a service, or else with `plyfs mount`. " +
        "The system log may say why the daemon ended.";
    return { level: "bad", word: "cannot be checked", safety: message, next: isDead && next, isDead };
}

/** Stands in for a verdict that is too old to be shown as current. Bad news keeps its colour. */
export function outdated({ level, word }, milliseconds) {
    const past = word.replace(/^is /, "was ").replace(/^needs /, "needed ").replace(/^has /, "had ");
    const safety = `Its present state is unknown. It ${past} on ${dateToTheSecond(milliseconds)}.`;
    return { level: level === "bad" ? "bad" : "pending", word: "is being checked", safety };
}

export function verdict(name, { level, word, safety, next }) {
    const sign = el(`span.sign.${level}`, { good: "✓", pending: "?" }[level] ?? "!");
    sign.setAttribute("aria-hidden", "true");
    const heading = el("h1", el("bdi", name), ` ${word}`);
    return [sign, el("div", heading, safety && el("p", sentence(safety)), next && nextStep(next))];
}

function nextStep(step) {
    return el("p", el("b", "Next: "), sentence(step));
}

export function advice(status) {
    const files = status.damaged_files;
    const hasMore = status.more_damaged_files || files.length > MAX_LISTED_FILES;
    return [
        status.advice.map(nextStep),
        files.length > 0 && [
            el("p", el("b", "Files with parts that cannot be read:")),
            el(
                "ul",
                files.slice(0, MAX_LISTED_FILES).map(path => el("li", el("bdi", path))),
                hasMore && el("li", sentence("and more; `plyfs check` lists them all once the pool is unmounted")),
            ),
        ],
    ];
}
