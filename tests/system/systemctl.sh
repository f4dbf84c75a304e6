#!/bin/bash
# Stands in for systemctl where systemd does not run: starts and stops pools, and leaves the rest to the real one.
set -euo pipefail
shopt -s nullglob

words=() now=
for word; do
    case $word in
        --now) now=yes ;;
        -*) ;;
        *) words+=("$word") ;;
    esac
done
verb=${words[0]} unit=${words[1]:-}
pool=${unit#plyfs@}
pool=${pool%.service}

start() {
    plyfs mount --config "/etc/plyfs/$pool.conf"
    touch "/run/systemd/system/$pool.started"
}

case $verb in
    daemon-reload) ;;
    start) start ;;
    stop)
        # shellcheck disable=SC2231 # The unit may be a pattern.
        for started in /run/systemd/system/$pool.started; do
            plyfs unmount "$(sed -n 's/^mount = //p' "/etc/plyfs/$(basename "$started" .started).conf")"
            rm "$started"
        done
        ;;
    *)
        SYSTEMD_OFFLINE=1 /bin/systemctl "${words[@]}"
        [[ -z $now ]] || start
        ;;
esac
