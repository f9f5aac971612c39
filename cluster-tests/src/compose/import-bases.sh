#!/usr/bin/env bash
# Imports stand-ins for the Dockerfile's two base images from this machine's own files, so that the
# compose test needs no image registry.
#
#   import-bases.sh NAME TARGET_DIR
#
# NAME-builder has the Rust toolchain, a linker, the downloaded crates and the dependencies already
# compiled in TARGET_DIR/debug, so only Neap's own crates are left to build. NAME-runtime has glibc
# and libgcc and nothing else. Both, and all images built on them, have the label neap-test=NAME.
set -euo pipefail

name=$1
target=$2
sysroot=$(rustc --print sysroot)
host=$(rustc --print host-tuple)
cargo_home=${CARGO_HOME:-$HOME/.cargo}
stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT

# Copies files to the same paths under $root, and whatever shared libraries they load.
add() {
    local file
    {
        realpath --no-symlinks "$@"
        # ldd fails on the files that are not programs.
        { ldd "$@" 2>/dev/null || true; } | awk '/^\t/ { print ($2 == "=>" ? $3 : $1) }'
    } | grep '^/' | xargs realpath --no-symlinks | sort -u | while read -r file; do
        [[ -e $root$file || $file == "$sysroot"/* ]] || cp --dereference --parents "$file" "$root"
    done
}

# Adds those of the named files that the C compiler can find; the set differs between systems.
add_from_cc() {
    local file path
    for file; do
        path=$(cc -print-file-name="$file")
        if [[ -f $path && $path == /* ]]; then add "$path"; fi
    done
}

new_root() {
    root=$stage/$1
    mkdir -p "$root"/{etc,tmp,usr/{bin,lib,lib64}}
    chmod 1777 "$root/tmp"
    ln -s usr/bin usr/lib usr/lib64 "$root"
    add_from_cc libc.so.6 libm.so.6 libgcc_s.so.1 libdl.so.2 libpthread.so.0 librt.so.1 \
        libnss_dns.so.2 libnss_files.so.2
    echo 'hosts: files dns' >"$root/etc/nsswitch.conf"
}

import() {
    docker import --change "LABEL neap-test=$name" "${@:2}" - "$name-$1"
}

new_root runtime
tar -C "$root" -c . | import runtime --change 'ENV PATH=/usr/local/bin'

new_root builder
add /bin/sh "$(command -v cp)" "$(command -v mkdir)" "$(command -v cc)" "$(command -v ld)" \
    "$(cc -print-prog-name=collect2)" "$(cc -print-prog-name=lto-wrapper)" \
    "$sysroot"/bin/{cargo,rustc} "$sysroot/lib/rustlib/$host/bin/rust-lld"
add_from_cc Scrt1.o crti.o crtn.o crtbeginS.o crtendS.o liblto_plugin.so libgcc.a libgcc_s.so \
    libc.so libc_nonshared.a libm.so libmvec.so.1 lib{dl,pthread,rt,util}.{a,so}

# Cargo reuses a compiled dependency only if its source is at the same path, hence the same
# CARGO_HOME, and if the artifacts keep their modification times, as tar does.
tar -c --exclude='*neap*' --exclude='librustc-*_rt.*' \
    --transform='s,^debug/,src/target/debug/,' \
    -C "$root" . \
    -C / "${sysroot#/}"/bin/{cargo,rustc} "${cargo_home#/}"/registry/{index,cache} \
    $(cd / && echo "${sysroot#/}"/lib/lib*) "${sysroot#/}/lib/rustlib/$host" \
    -C "$target" debug/.fingerprint debug/build \
    $(cd "$target" && echo debug/deps/*.{d,rlib,rmeta,so}) |
    import builder --change "ENV PATH=$sysroot/bin:/usr/local/bin:/usr/bin CARGO_HOME=$cargo_home" \
        --change 'ENV CARGO_NET_OFFLINE=true CARGO_INCREMENTAL=0'
