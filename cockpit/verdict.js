// The answer to "is my data safe?". It rests on the exit code of `plyfs status`, so it cannot be kinder.

import { el, sentence } from "./dom.js";
import { count } from "./units.js";

const MAX_LISTED_FILES = 10;

/** `level` is good, worrying or bad. */
export function judge({ exitCode, state, can_lose }) {
    const word = exitCode !== 0 && state === "healthy" ? "needs attention" : `is ${state}`;
    if (exitCode === 2) return { level: "bad", word, safety: "Some data cannot be read." };
    if (can_lose === 0) {
        return { level: "bad", word, safety: "All data is readable, but one more failed disk would lose some." };
    }
    if (exitCode === 0) {
        return { level: "good", word, safety: `All data is safe, and any ${count(can_lose, "disk")} may fail.` };
    }
    return { level: "worrying", word, safety: `All data is readable, and ${count(can_lose, "more disk")} may fail.` };
}

export function verdict(name, { level, word, safety }) {
    const sign = el(`span.sign.${level}`, level === "good" ? "✓" : "!");
    sign.setAttribute("aria-hidden", "true");
    return [sign, el("div", el("h1", el("bdi", name), ` ${word}`), el("p", sentence(safety)))];
}

export function advice(status) {
    const files = status.damaged_files;
    const hasMore = status.more_damaged_files || files.length > MAX_LISTED_FILES;
    return [
        status.advice.map(step => el("p", el("b", "Next: "), sentence(step))),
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
