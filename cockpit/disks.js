// The picture of the disks: a bay for each, filled as far as the disk is.

import { bar, el, sentence } from "./dom.js";
import { count, percent, size } from "./units.js";

const LEVELS = { online: "good", rebuilding: "worrying", draining: "worrying", full: "worrying" };

export function disks(status) {
    // Below the bays, so that they keep one height and their fill can be compared.
    const detail = disk => disk.detail && el("p.detail", el("b", el("bdi", disk.path), ": "), sentence(disk.detail));
    return [el("h2", "Disks"), el("ul.bays", status.disks.map(bay)), status.disks.map(detail)];
}

function bay(disk) {
    const hasNewErrors = Object.values(disk.new_errors).some(Boolean);
    const isAiling = ["failing", "hot"].includes(disk.smart);
    const stateLevel = LEVELS[disk.state] ?? "bad";
    const level = stateLevel === "good" && (hasNewErrors || isAiling) ? "worrying" : stateLevel;
    const isMeasured = disk.state !== "missing" && disk.size_bytes > 0;
    const used = isMeasured ? disk.size_bytes - disk.free_bytes : 0;
    const fill = isMeasured ? `${percent(used, disk.size_bytes)} of ${size(disk.size_bytes)}` : "Out of reach";
    const errors = ["read", "write", "checksum"]
        .filter(kind => disk[`${kind}_errors`] > 0)
        .map(kind => count(disk[`${kind}_errors`], `${kind} error`));
    const drive = [disk.device, disk.model].filter(Boolean).join(" · ");
    const role = disk.metadata_only ? " · metadata" : "";

    return el(
        `li.bay.${level}${disk.state === "missing" ? ".empty" : ""}`,
        bar(fill, ["used", used / disk.size_bytes]),
        el(
            "div",
            el("h3", el("bdi", disk.path)),
            el("p.quiet", el(`span.state.${level}`, disk.offline ? "offline" : disk.state), ` ID ${disk.id}${role}`),
            el("p", fill),
            drive !== "" && el("p.quiet", drive),
            disk.serial && el("p.quiet", disk.serial),
            errors.length > 0 && el(hasNewErrors ? "p.errors" : "p.quiet", errors.join(", ")),
            errors.length === 0 && isMeasured && el("p.quiet", "No errors"),
            disk.smart && el(isAiling ? "p.errors" : "p.quiet", `SMART: ${disk.smart}`),
        ),
    );
}
