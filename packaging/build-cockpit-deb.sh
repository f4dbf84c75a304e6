#!/bin/sh
# Builds cockpit-plyfs_VERSION_all.deb and prints its path. Needs neither Rust nor root.
#
#   packaging/build-cockpit-deb.sh [OUTPUT_DIR]
set -eu

source=$(cd "$(dirname "$0")/.." && pwd)
# shellcheck source=packaging/deb/common.sh
. "$source/packaging/deb/common.sh"

install -D -m 644 -t "$root/usr/share/cockpit/plyfs" "$source"/cockpit/*
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' "$source/Cargo.toml")
output=${1:-$source/target}
mkdir -p "$output"
pack cockpit-plyfs "$version" all "$output" <<CONTROL
Depends: cockpit-bridge, plyfs (>= $version)
Recommends: cockpit
Section: admin
Description: Cockpit page for plyfs pools
 Shows each pool's health, disks, space, jobs, snapshots and history in the
 Cockpit web console, with buttons to scrub and to take a snapshot.
CONTROL
