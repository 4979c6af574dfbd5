# Sourced by `check`: unpacks the package `deb` into ./root, and looks at what it would install.

dpkg-deb --extract "$deb" root
dpkg-deb --control "$deb" control
lib=usr/lib/$(dpkg-architecture -qDEB_HOST_MULTIARCH)

while read -r source installed; do
    cmp "$root/$source" "root/$installed"
done <<EOF
systemd/deltalock.service usr/lib/systemd/system/deltalock.service
systemd/deltalock.sysusers usr/lib/sysusers.d/deltalock.conf
systemd/deltalock.tmpfiles usr/lib/tmpfiles.d/deltalock.conf
systemd/deltalock.env etc/default/deltalock
bindings/c/include/deltalock.h usr/include/deltalock.h
bindings/c/include/deltalock.hpp usr/include/deltalock.hpp
EOF
for file in "$lib/libdeltalock.a" usr/share/doc/deltalock/copyright \
    usr/share/zsh/vendor-completions/_deltalock usr/share/fish/vendor_completions.d/deltalock.fish; do
    [ -s "root/$file" ] || fail "the package lacks $file"
done
for page in deltalock deltalock-lock deltalock-elect deltalock-stress deltalock-daemon; do
    prints "^\.TH $page " zcat "root/usr/share/man/man1/$page.1.gz"
done
prints ' deltalock$' bash -c '. root/usr/share/bash-completion/completions/deltalock && complete -p'
prints '^libdeltalock\.so\.0$' readlink "root/$lib/libdeltalock.so"
prints 'SONAME +libdeltalock\.so\.0$' objdump -p "root/$lib/libdeltalock.so.0"
[ -x "root$(sed -n 's/^ExecStart=\([^ ]*\).*/\1/p' root/usr/lib/systemd/system/deltalock.service)" ] ||
    fail "the package lacks the unit's program"

prints '^Package: deltalock$' cat control/control
prints '^Depends: .*libc6' cat control/control
prints '^/etc/default/deltalock$' cat control/conffiles
prints 'ldconfig' cat control/triggers
prints 'systemd-sysusers .*deltalock\.conf' cat control/postinst
prints 'systemd-tmpfiles .*deltalock\.conf' cat control/postinst
prints 'stop deltalock\.service' cat control/prerm
for script in postinst prerm postrm; do
    sh -n "control/$script"
done
