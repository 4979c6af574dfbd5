# Sourced by the scripts that test, lint and package, after they have set `root` to the checkout.
# Everything that it installs goes under the target directory.

cd "$root"
mkdir -p "${CARGO_TARGET_DIR:=target}"
target=$(cd "$CARGO_TARGET_DIR" && pwd)
export CARGO_TARGET_DIR="$target" PIP_DISABLE_PIP_VERSION_CHECK=1 PYTHONDONTWRITEBYTECODE=1

# Says what is left out and why. With DELTALOCK_TEST_STRICT set, that is a failure.
skipped() {
    echo "SKIPPED $*" >&2
    [ -z "${DELTALOCK_TEST_STRICT+set}" ] || exit 1
}

# have WHAT COMMAND...: whether all the commands exist. If not, WHAT is skipped.
have() {
    what=$1
    shift
    for command; do
        command -v "$command" >/dev/null || { skipped "$what: $command is not installed"; return 1; }
    done
}

# have_python WHAT: likewise, for a Python that can make a virtual environment.
have_python() {
    "${PYTHON:-python3}" -c 'import ensurepip, sys; sys.exit(sys.version_info < (3, 10))' 2>/dev/null ||
        { skipped "$1: they need Python 3.10 or later with venv (Debian: python3-venv)"; return 1; }
}

# Puts a virtual environment with the tools of requirements.txt first on PATH.
use_python() {
    venv=$target/venv
    wanted=$(echo "$venv" && "${PYTHON:-python3}" -VV && cat "$root/bindings/requirements.txt")
    if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ]; then
        "${PYTHON:-python3}" -m venv --clear "$venv"
        "$venv/bin/python" -m pip install --quiet --no-compile -r "$root/bindings/requirements.txt"
        echo "$wanted" >"$venv/installed"
    fi
    PATH=$venv/bin:$PATH
}

# build_wheel PROFILE: sets `wheel` to a fresh one.
build_wheel() {
    rm -rf "$target/wheels/$1"
    maturin build --quiet --profile "$1" --manifest-path "$root/bindings/python/Cargo.toml" \
        --out "$target/wheels/$1"
    for wheel in "$target/wheels/$1"/*.whl; do :; done
}

# install_wheel PROFILE: sets `site` to a directory for PYTHONPATH that has a fresh one.
install_wheel() {
    build_wheel "$1"
    site=$target/wheels/$1/site
    python -m pip install --quiet --no-index --no-deps --target "$site" "$wheel"
}
