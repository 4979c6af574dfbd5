# Sourced by `check`: unpacks the packages `debs` into ./root, and looks at what they would install.

echo "$debs" | while read -r deb; do
    name=${deb##*/}
    dpkg-deb --extract "$deb" root
    dpkg-deb --control "$deb" "${name%%_*}.control"
    dpkg-deb --contents "$deb" >"${name%%_*}.contents"
done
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

prints '/libdeltalock\.so\.0 ->' cat libdeltalock0.contents
prints '/libdeltalock\.so ->' cat libdeltalock-dev.contents
prints '^Depends: .*libc6' cat deltalock.control/control
prints '^Depends: .*libc6' cat libdeltalock0.control/control
prints '^Depends: libdeltalock0 \(= ' cat libdeltalock-dev.control/control
prints '^libdeltalock 0 libdeltalock0 ' cat libdeltalock0.control/shlibs
prints 'ldconfig' cat libdeltalock0.control/triggers
prints '^/etc/default/deltalock$' cat deltalock.control/conffiles
for script in postinst prerm postrm; do
    sh -n "deltalock.control/$script"
done
