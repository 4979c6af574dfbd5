//! The guide's shell examples do what it says.

use crate::support::*;
use std::os::unix::fs::PermissionsExt;

const GUIDE: &str = include_str!("../../../docs/guide.md");

/// What each example prints, in order. A program that it names prints its name and its GPUs.
const OUTPUTS: [&str; 10] = [
    "./backup.sh\n",
    "./deploy.sh\n",
    "10.0.0.1:80",
    "./train 0,1\n",
    "./backup.sh\n",
    "red\nred\n",
    "./rebuild-index\n",
    "./resize 17.jpg\n",
    "",
    "deltalock status report (for ",
];

#[test]
fn each_example_runs() {
    let examples: Vec<_> =
        GUIDE.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    assert_eq!(examples.len(), OUTPUTS.len());
    for (example, expected) in examples.into_iter().zip(OUTPUTS) {
        let scene = Scene::new();
        for name in ["backup.sh", "deploy.sh", "train", "rebuild-index", "resize", "scheduler"] {
            let body = match name {
                "scheduler" => "until [ -e done ]; do sleep 0.05; done",
                "resize" => "echo $0 $1",
                _ => "echo $0 $CUDA_VISIBLE_DEVICES",
            };
            std::fs::write(scene.0.file(name), format!("#!/bin/sh\n{body}\n")).unwrap();
            std::fs::set_permissions(scene.0.file(name), PermissionsExt::from_mode(0o755)).unwrap();
        }
        let script = example.replace("/dev/shm/team", "$PWD/team").replace("staff", "$(id -g)");
        let script = format!("{script}status=$?; touch done; wait; exit $status");
        let output =
            Running::output(scene.program("sh").env("HOME", scene.0.dir()).args(["-c", &script]));
        let printed = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && printed.contains(expected), "{example}{output:?}");
    }
}
