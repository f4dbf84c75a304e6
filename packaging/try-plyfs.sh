#!/bin/sh
# Takes the plyfs on PATH through a new user's first hour: create, mount, write, lose a disk,
# see it rebuilt, lose two others, read.
set -eu

work=$(mktemp -d)
trap 'plyfs unmount "$work/mnt" 2>/dev/null || true; rm -rf --one-file-system "$work"' EXIT
cd "$work"
mkdir mnt disk1 disk2 disk3 disk4 disk5 disk6 disk7 disk8
head -c 20000000 /dev/urandom >file

plyfs create disk?
plyfs mount disk? mnt
cp file mnt/
plyfs unmount mnt

rm -r disk3
mkdir disk3
plyfs mount disk? mnt
timeout 60 sh -c 'until plyfs status mnt >/dev/null; do sleep 0.2; done'
plyfs unmount mnt

rm -r disk1 disk8
plyfs mount disk? mnt
cmp file mnt/file
plyfs unmount mnt
echo "$(command -v plyfs) rebuilt a disk"
