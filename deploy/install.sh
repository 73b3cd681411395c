#!/bin/sh
# Installs or upgrades booktape as a systemd service. It starts nothing, and never replaces a config.
set -eu
umask 022

usage() {
    cat <<TEXT
Usage: sudo deploy/install.sh [--no-package] [NAME]

Installs this checkout into /opt/booktape, the units into /etc/systemd/system, the user booktape, and a first
config as /etc/booktape/NAME.toml. NAME defaults to main.

  --no-package  booktape is already in /opt/booktape/bin or /usr/local/bin.
  WHEEL=...     Install this wheel of booktape instead of building the checkout.
  PYTHON=...    The interpreter, 3.11 or later, outside /home and /root. The default is /usr/bin/python3.
  DESTDIR=...   Only stage the units and the config under this folder.
TEXT
}

fail() {
    echo "Error: $2" >&2
    exit "$1"
}

# Unlike --constraint, the variables also pin the Cython that builds the kernel. Their path may have no space.
pip_install() (
    cd "$project"
    PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt \
        /opt/booktape/bin/python -m pip install --quiet --disable-pip-version-check "$@"
)

install_package() {
    [ -z "${WHEEL:-}" ] || [ -f "$WHEEL" ] || fail 2 "WHEEL=$WHEEL is not a file. Build one with pip wheel."
    python=${PYTHON:-/usr/bin/python3}
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' ||
        fail 1 "booktape needs Python 3.11 or later. Name one with PYTHON=/path/to/python."
    case $("$python" -c 'import os, sys; print(os.path.realpath(sys.executable))') in
    /home/* | /root/*) fail 1 "The service cannot see home folders. Name another interpreter with PYTHON=." ;;
    esac
    "$python" -m venv /opt/booktape || fail 1 "Cannot make /opt/booktape. On Debian, install python3-venv."
    [ -z "${WHEEL:-}" ] || WHEEL=$(realpath --no-symlinks "$WHEEL")
    pip_install "${WHEEL:-$project}"
    # pip passes over a wheel whose version number is that of the installed program.
    [ -z "${WHEEL:-}" ] || pip_install --force-reinstall --no-deps "$WHEEL"
    ln -sf /opt/booktape/bin/booktape /usr/local/bin/booktape
    # pip hides the build's warning that there is no C compiler.
    /opt/booktape/bin/booktape --version
}

install_files() {
    mkdir -p "$stage/etc/systemd/system" "$stage/etc/booktape"
    install -m 644 "$project"/deploy/*.service "$project"/deploy/*.timer "$stage/etc/systemd/system"
    install -d -m 700 "$settings.credentials"
    [ -e "$settings.toml" ] || install -m 640 "$project/config/production.toml" "$settings.toml"
    [ -e "$settings.env" ] || install -m 600 "$project/deploy/booktape.env" "$settings.env"
}

project=$(cd "$(dirname "$0")/.." && pwd)
name=main package=yes stage=${DESTDIR:-}
for argument; do
    case $argument in
    -h | --help) usage && exit ;;
    --no-package) package=no ;;
    -*) fail 2 "Unknown option $argument. See --help." ;;
    "" | .* | *[!A-Za-z0-9_.-]*) fail 2 "'$argument' cannot be a name. Use letters, digits and . _ -" ;;
    *) name=$argument ;;
    esac
done
settings=$stage/etc/booktape/$name

if [ -n "$stage" ]; then
    install_files
    exit
fi

[ "$(id -u)" = 0 ] || fail 1 "This needs root. Run it with sudo."
[ "$package" = no ] || install_package
id booktape >/dev/null 2>&1 ||
    useradd --system --user-group --home-dir /var/lib/booktape --shell /usr/sbin/nologin booktape
install_files
chgrp booktape "$settings.toml"
[ ! -d /run/systemd/system ] || systemctl daemon-reload

cat <<TEXT
Installed. Next:
  sudoedit $settings.toml
  sudo booktape doctor --config $settings.toml --data /var/lib/booktape/$name
  sudo systemctl enable --now booktape@$name booktape-quality@$name.timer
After an upgrade: sudo systemctl restart 'booktape@*'
TEXT
