# Sourced by `run`: makes an emulated Debian machine in $work, boots it, and gives it scripts.

# The suite is the host's, so that packages built here fit.
make_image() {
    [ ! -e "$work/disk" ] || return 0
    suite=$(. /etc/os-release && echo "$VERSION_CODENAME")
    mirror=$(apt-get indextargets --format '$(REPO_URI)' "Codename: $suite" 'Label: Debian' | head -n 1)
    [ -n "$mirror" ] || { echo "apt knows no mirror of Debian $suite: run apt-get update" >&2 && exit 69; }
    tree=$work/tree
    rm -rf "$tree"
    # In a mount namespace, so that an interrupted run leaves nothing mounted.
    unshare --mount debootstrap --variant=minbase \
        --include=systemd,systemd-sysv,udev,dbus,libpam-systemd,cron,curl,procps,linux-image-amd64 \
        "$suite" "$tree" "$mirror"
    cp "$tree"/boot/vmlinuz-* "$work/kernel"
    cp "$tree"/boot/initrd.img-* "$work/initrd"
    rm -rf "$tree"/var/cache/apt/archives/*.deb "$tree"/boot/*
    # Runs each script that appears in the shared directory, outside any login session.
    cat >"$tree/etc/systemd/system/scripts.service" <<'END'
[Unit]
After=multi-user.target
[Service]
ExecStartPre=mount -m -t 9p -o trans=virtio,version=9p2000.L,msize=512000 share /share
ExecStart=sh -c 'cd /share; while sleep 1; do if [ -e next ]; then mv next now; bash now >output 2>&1; echo $? >ended; mv ended status; fi; done'
END
    mkdir -p "$tree/etc/systemd/system/graphical.target.wants"
    ln -s ../scripts.service "$tree/etc/systemd/system/graphical.target.wants"
    mke2fs -q -t ext4 -d "$tree" "$work/disk.new" 2G
    mv "$work/disk.new" "$work/disk"
    rm -rf "$tree"
}

# Sets `machine` to its process. It has no network, and its disk forgets every change at the end.
boot() {
    qemu-system-x86_64 -accel tcg,thread=multi -smp 4 -m 1024 -nic none -display none \
        -serial "file:$work/console" -kernel "$work/kernel" -initrd "$work/initrd" \
        -append 'root=/dev/vda rw console=ttyS0 quiet mitigations=off systemd.default_timeout_start_sec=600' \
        -drive "file=$work/disk,format=raw,if=virtio,snapshot=on" \
        -virtfs "local,path=$share,mount_tag=share,security_model=none" </dev/null &
    machine=$!
}

# in_machine SCRIPT: runs it there as root after `support.sh`, and gives its output and status.
in_machine() {
    rm -f "$share/status"
    cat "$here/support.sh" "$1" >"$share/new"
    mv "$share/new" "$share/next"
    deadline=$(($(date +%s) + 1800))
    until [ -e "$share/status" ]; do
        if ! kill -0 "$machine" || [ "$(date +%s)" -gt $deadline ]; then
            cat "$share/output" || true
            echo "FAILED: the machine did not finish $1; see $work/console" >&2
            return 1
        fi
        sleep 1
    done
    cat "$share/output"
    return "$(cat "$share/status")"
}
