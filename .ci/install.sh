# Sourced by `run`. Installs what the checks need besides Rust, on Debian and its relatives.

missing() { ! command -v "$1" >/dev/null; }

install_tools() {
    cargo fmt --version >/dev/null 2>&1 || rustup component add rustfmt
    cargo clippy --version >/dev/null 2>&1 || rustup component add clippy

    local tools=$PWD/target/tools pair packages=() sudo=
    PATH=$tools/usr/bin:$PATH
    for pair in cc:gcc c++:g++ pkg-config:pkg-config readelf:binutils git:git strace:strace \
        flock:util-linux dpkg-shlibdeps:dpkg-dev systemd-analyze:systemd ip:iproute2 \
        openssl:openssl; do
        if missing "${pair%:*}"; then packages+=("${pair#*:}"); fi
    done
    # Other allocators, to fork under. mimalloc's -dev package has the same name in every release.
    local libraries
    libraries=$(/sbin/ldconfig -p)
    [[ $libraries = *libjemalloc.so.2* ]] || packages+=(libjemalloc2)
    [[ $libraries = *libmimalloc.so* ]] || packages+=(libmimalloc-dev)
    python3 -c 'import ensurepip' 2>/dev/null || packages+=(python3-venv)
    if [ ${#packages[@]} = 0 ] && ! missing promtool && ! missing etcd && ! missing etcdctl; then return; fi

    [ "$(id -u)" = 0 ] || sudo=sudo
    $sudo apt-get update -qq
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends "${packages[@]}"
    if missing promtool; then
        # Only unpacked, since installing the package would add a user and start a server.
        mkdir -p "$tools"
        (cd "$tools" && apt-get download -qq prometheus && dpkg-deb --extract prometheus_*.deb .)
    fi
    if missing etcd || missing etcdctl; then
        # Only unpacked, for the same reason.
        mkdir -p "$tools"
        (cd "$tools" && apt-get download -qq etcd-server etcd-client &&
            for deb in etcd-*.deb; do dpkg-deb --extract "$deb" .; done)
    fi
}
