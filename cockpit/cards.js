// The smaller cards: jobs, space, snapshots and history.

import { bar, el, sentence } from "./dom.js";
import { count, date, duration, percent, size } from "./units.js";

const UNUSABLE = {
    sizes: "Unusable on large disks",
    other_files: "Unusable while other files fill some disks",
    shared_drives: "Unusable on shared drives",
};

export function jobs(status) {
    const limit = status.limit_bytes_per_second;
    const job = ({ kind, done_bytes, total_bytes, seconds_left, blocked, waiting }) => {
        const halt = haltOf(status, kind, blocked);
        const facts = [
            percent(done_bytes, total_bytes),
            `${size(done_bytes)} of ${size(total_bytes)}`,
            !halt && seconds_left !== null && `${duration(seconds_left)} left`,
            limit && `limited to ${size(limit)}/s`,
        ];
        return el(
            "div.job",
            el("p", el("b", kind), halt && el("span.state.worrying", halt), el("span", facts.filter(Boolean).join(" · "))),
            bar(facts[0], [halt ? "halted" : "used", done_bytes / total_bytes]),
            (blocked ?? waiting) && el("div.quiet", sentence(blocked ?? waiting)),
        );
    };
    return status.jobs.length > 0 && [el("h2", "Jobs"), status.jobs.map(job)];
}

/** Why a job stands still, or null. */
function haltOf(status, kind, blocked) {
    if (blocked) return "blocked";
    if (status.paused || (kind === "scrub" && status.scrub_paused)) return "paused";
    return kind === "scrub" && status.scrub_waits ? `waits for ${status.scrub_hours}` : null;
}

export function space(status) {
    const { used_bytes, available_bytes, unusable_bytes, uncompressed_bytes } = status.space;
    const { code, spare, last_scrub, last_scrub_result } = status;
    const held = Math.min(status.snapshots.held_bytes, used_bytes);
    const whole = used_bytes + available_bytes;
    const key = (kind, label) => [el(`span.key.${kind}`), label];
    const rows = [
        [key("used", "Files"), size(used_bytes - held)],
        [key("held", "Only in snapshots"), size(held)],
        [key("free", "Available"), size(available_bytes) + (status.writable ? "" : "; takes no writes")],
        uncompressed_bytes > used_bytes && ["Saved by compression", size(uncompressed_bytes - used_bytes)],
        unusable_bytes > whole / 50 && [UNUSABLE[status.space.unusable_cause] ?? "Unusable", size(unusable_bytes)],
        ["Code", `parity ${code.n - code.k}, ${(100 * code.usable).toFixed(1)} % usable`],
        spare && ["Spare", spareRoom(spare)],
        ["Last scrub", last_scrub ? date(last_scrub) : "none has finished yet"],
        last_scrub_result && ["It found", findings(last_scrub_result)],
    ];
    return [
        el("h2", "Space"),
        bar(`${percent(used_bytes, whole)} used`, ["used", (used_bytes - held) / whole], ["held", held / whole]),
        el("dl", rows.filter(Boolean).map(([term, value]) => [el("dt", term), el("dd", value)])),
    ];
}

function findings({ mended_bytes, lost_bytes }) {
    const found = [mended_bytes > 0 && `${size(mended_bytes)} to mend`, lost_bytes > 0 && `${size(lost_bytes)} lost`];
    return found.filter(Boolean).join(", ") || "nothing wrong";
}

function spareRoom({ left, lacking_bytes }) {
    if (left === 0) return "in use";
    if (lacking_bytes === null) return "being checked";
    return lacking_bytes ? `not kept for ${size(lacking_bytes)} of the data` : `room to heal ${count(left, "disk")}`;
}

export function snapshots(list) {
    const row = ({ name, created, unique_bytes, scheduled }) => [
        el("td", el("bdi", name), scheduled && el("span.quiet", " scheduled")),
        el("td.time", date(created)),
        el("td.amount", size(unique_bytes)),
    ];
    return newestFirst("Snapshots", list, row, [el("th", "Name"), el("th", "Taken"), el("th.amount", "Own data")]);
}

export function history(list) {
    const row = ({ time, message }) => [el("td.time", date(time)), el("td", sentence(message))];
    return newestFirst("History", list, row, [el("th", "When"), el("th", "What")]);
}

/** `list` is oldest first, or the error that came in its place. */
function newestFirst(title, list, row, heads) {
    if (list instanceof Error) return [el("h2", title), el("p.errors", list.message)];
    if (list.length === 0) return [el("h2", title), el("p.quiet", "None yet.")];
    const rows = list.map(item => el("tr", row(item))).reverse();
    const table = el("div.scrolls", el("table", el("thead", el("tr", heads)), el("tbody", rows)));
    table.tabIndex = 0;
    return [el("h2", title), table];
}
