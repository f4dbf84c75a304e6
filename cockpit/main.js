// Finds the pools, and polls them while the page is in sight.

import * as plyfs from "./commands.js";
import { el, fill, sentence } from "./dom.js";
import { Pool } from "./pool.js";

const POLL_MS = 2000;

const admin = cockpit.permission({ admin: true });
let pools = new Map();
let mountTable = null;
let isSearching = false;

// `plyfs list` looks at every disk, which may wake it, so it runs only when the mounts have changed.
async function findPools() {
    const table = await plyfs.mountTable();
    if (table === mountTable) return;
    const found = await plyfs.list();
    mountTable = table;

    const old = pools;
    pools = new Map();
    for (const item of found) {
        const key = `${item.pool} ${item.mount_point}`;
        pools.set(key, old.get(key) ?? new Pool(item));
    }
    if ([...pools.keys()].join("\n") !== [...old.keys()].join("\n")) {
        document.getElementById("pools").replaceChildren(...[...pools.values()].map(pool => pool.element));
        pools.forEach(pool => pool.refresh());
    }
}

function showNotices(error) {
    const notices = [
        admin.allowed === false && "With limited access, you can check only the pools that you mounted yourself.",
        error && `The pools cannot be listed: ${error.message}`,
        !error && pools.size === 0 && "No pool was found. `plyfs create` makes one.",
    ];
    fill(document.getElementById("notices"), notices.filter(Boolean).map(text => el("p.card", sentence(text))));
}

function poll() {
    if (cockpit.hidden) return;
    pools.forEach(pool => pool.refresh());
    if (isSearching) return;
    isSearching = true;
    findPools().then(() => showNotices(), showNotices).finally(() => (isSearching = false));
}

cockpit.addEventListener("visibilitychange", poll);
setInterval(poll, POLL_MS);
poll();
