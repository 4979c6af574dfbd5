# Sourced, at the top of the checkout, by the scripts that build for other platforms. What they take
# from Debian is kept under target/debian.

mkdir -p "${CARGO_TARGET_DIR:=target}"
target=$(cd "$CARGO_TARGET_DIR" && pwd)

# install_for COMMAND PACKAGE...: installs the packages unless the command exists.
install_for() {
    ! command -v "$1" >/dev/null || return 0
    local sudo=
    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${@:2}"
}

# apt_for ARCH COMMAND ARGS...: an apt command, on package lists that are kept apart from the system's.
apt_for() {
    local lists=$target/debian/lists-$1 command=$2
    local options=(-o "APT::Architecture=$1" -o "APT::Architectures=$1" -o "Dir::State::Lists=$lists"
        -o Dir::State::Status=/dev/null -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=
        -o Acquire::Languages=none -o Acquire::IndexTargets::deb::DEP-11::DefaultEnabled=false
        -o "APT::Sandbox::User=$(id -un)")
    shift 2
    if [ -z "$(find "$lists/updated" -mmin -600 2>/dev/null)" ]; then
        mkdir -p "$lists/partial"
        apt-get "${options[@]}" update -qq >&2
        touch "$lists/updated"
    fi
    "$command" "${options[@]}" "$@"
}

# unpack ARCH DIRECTORY PACKAGE...
unpack() {
    local debs deb
    debs=$(mktemp -d)
    mkdir -p "$2"
    (cd "$debs" && apt_for "$1" apt-get download -qq "${@:3}")
    for deb in "$debs"/*.deb; do dpkg-deb --extract "$deb" "$2"; done
    rm -r "$debs"
}

# needs ARCH PACKAGE PREFIX: the package's dependencies whose names start with the prefix.
needs() { apt_for "$1" apt-cache depends --important "$2" | awk -v want="^$3" '$2 ~ want { print $2 }'; }

# Makes cargo use Debian's newest Rust, which has a standard library for aarch64 and its source.
# Installed, it would conflict with rustup.
use_debian_rust() {
    local host std llvm
    rust=$target/debian/rust
    host=$(dpkg --print-architecture)
    if [ ! -x "$rust/rustc" ]; then
        std=$(needs "$host" libstd-rust-web-dev libstd-rust)
        llvm=$(needs "$host" "$std" libllvm)
        # shellcheck disable=SC2046
        unpack "$host" "$rust" rustc-web libstd-rust-web-dev "$std" "$llvm" \
            $(needs "$host" "$llvm" 'lib(edit|ffi|xml|z3)')
        unpack arm64 "$rust" libstd-rust-web-dev
        cat >"$rust/rustc" <<EOF
#!/bin/sh
LD_LIBRARY_PATH="$rust/usr/lib/$(cc -dumpmachine):$rust/usr/lib" exec "$rust/usr/bin/rustc" --sysroot "$rust/usr" "\$@"
EOF
        chmod +x "$rust/rustc"
    fi
    export RUSTC=$rust/rustc
}

# rustup_has TARGET: whether its standard library is installed, or could be just now.
rustup_has() {
    [ -d "$(rustc --print target-libdir --target "$1")" ] ||
        { [ ! -x "$target/debian/rust/rustc" ] && timeout 60 rustup target add "$1" 2>/dev/null; }
}

# build_for_aarch64 CARGO_OPTION...: builds in the whole workspace, into $built.
build_for_aarch64() {
    local triple=aarch64-unknown-linux-gnu
    install_for aarch64-linux-gnu-gcc gcc-aarch64-linux-gnu libc6-dev-arm64-cross >&2
    rustup_has $triple || use_debian_rust
    built=$target/aarch64/$triple/debug
    # The model checker is only built, so it need not be fast. Python's module links no libpython.
    PYO3_BUILD_EXTENSION_MODULE=1 cargo build --locked --workspace --target $triple --target-dir "$target/aarch64" \
        --config "target.$triple.linker='aarch64-linux-gnu-gcc'" --config profile.dev.debug=false \
        --config profile.dev.package.deltalock-model.opt-level=0 \
        --config profile.dev.package.foldhash.opt-level=0 "$@"
}
