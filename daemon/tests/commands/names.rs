//! Paths of any length, and of any bytes, as names.

use crate::support::*;

#[test]
fn every_command_takes_any_path() {
    let script = r#"set -eux
        deep=$PWD/$(printf 'directory/%.0s' $(seq 300)) && mkdir -p "$deep"
        for name in "${deep}model.lock" "$(printf './caf\351\nmodel.lock')"; do
            deltalock acquire "$name"
            deltalock lock -n "$name" true && exit 1
            deltalock lock -n "${name}2" true
            deltalock status "$name" | grep -q 'model.lock#'
            deltalock release "$name"
            deltalock lock --flock "$name" test -f "$name"
            [ "$(deltalock elect --value me "$name.e" deltalock leader "$name.e")" = me ]
            deltalock propose "$name.p" red
            deltalock remove "$name.p"
            [ "$(deltalock propose "$name.p" blue)" = blue ]
        done"#;
    let output = Scene::new().program("timeout").args(["50", "sh", "-c", script]).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

#[test]
fn the_library_and_the_commands_mean_the_same_object() {
    let (scene, name) = (Scene::new(), "/Δ".repeat(1000));
    let lock = deltalock::Segment::open(&scene.0.segment()).unwrap().lock(&name).unwrap();
    let _guard = lock.acquire().unwrap();
    for name in [&name, &scene.objects()[0].name] {
        assert_eq!(scene.run(&format!("lock -n {name} true")).code, 1);
    }
}
