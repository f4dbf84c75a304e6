#!/bin/sh
# Before a release: installs the committed tree with cargo, from a git URL and from the output of
# `cargo package`, outside the checkout, and tries each through to a rebuilt disk.
set -eu

source=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
# One build directory, so that the dependencies are compiled once.
export CARGO_TARGET_DIR="$work/target"

cargo install --locked --root from-git --git "file://$source" plyfs
PATH=$work/from-git/bin:$PATH "$source/packaging/try-plyfs.sh"

git clone --quiet "$source" clone
cargo package --locked --no-verify --manifest-path clone/Cargo.toml
tar -xzf target/package/plyfs-*.crate
cargo install --locked --root from-crate --path plyfs-*/
PATH=$work/from-crate/bin:$PATH "$source/packaging/try-plyfs.sh"
