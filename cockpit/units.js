// Numbers as `plyfs status` writes them.

export function count(number, noun) {
    return `${number.toLocaleString()} ${noun}${number === 1 ? "" : "s"}`;
}

export function size(bytes) {
    const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = 0;
    while (bytes >= 1024 ** (power + 1)) power++;
    return `${(bytes / 1024 ** power).toFixed(power ? 1 : 0)} ${units[power]}`;
}

export function duration(seconds) {
    const units = [[86400, "day"], [3600, "hour"], [60, "minute"]];
    const [length, name] = units.find(([length]) => seconds >= 2 * length) ?? [1, "second"];
    return count(Math.round(seconds / length), name);
}

/** Rounds down, so that 100 % means done, or full. */
export function percent(part, whole) {
    return `${whole ? Math.min(Math.floor((100 * part) / whole), 100) : 0} %`;
}

export function dateToTheSecond(milliseconds) {
    return new Date(milliseconds).toLocaleString([], { dateStyle: "medium", timeStyle: "medium" });
}

export function date(secondsSince1970) {
    return new Date(secondsSince1970 * 1000).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
}
