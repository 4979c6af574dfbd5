use crate::support::{Host, LONG, MOMENT};
use deltalock_etcd::{Error, Etcd, Options};
use deltalock_tests::etcd::{Certificates, Cluster};
use deltalock_tests::{Running, Scratch};
use std::net::TcpListener;
use std::process::Command;
use std::time::Duration;
use std::{env, fs, thread};

const PASSWORD: &str = "s3cret:\"word";

#[track_caller]
fn fails(options: Options, endpoints: &str, name: &str, expected: &str) {
    let shown = format!("{options:?}");
    let error = options.open(endpoints).and_then(|etcd| Host::with(etcd).lock(name).try_acquire());
    let error = error.unwrap_err();
    let shown = format!("{shown} {error} {error:?}");
    assert!(shown.contains(expected) && !shown.contains("s3cret"), "{shown}");
}

#[test]
fn bad_settings_are_named_and_secrets_are_not() {
    let (options, scratch) = (Options::default, Scratch::new());
    for endpoint in ["", "a,", "ftp://a", "a:0", "a:99999", "a/path", "[::1", "a\r\nb", "::1"] {
        let error = options().open(endpoint).unwrap_err();
        assert!(error.to_string().starts_with("invalid etcd endpoint"), "{endpoint:?}");
    }
    let etcd = options().open("a, http://[::1]:7/").unwrap();
    assert_eq!(format!("{etcd:?}"), r#"Etcd(["http://a:2379", "http://[::1]:7"])"#);
    assert!(matches!(etcd.observe("a\n"), Err(Error::InvalidArgument(_))));

    let refused = |options: Options, endpoint: &str, expected: &str| {
        let error = options.open(endpoint).unwrap_err().to_string();
        assert!(error.contains(expected) && !error.contains("s3cret"), "{error}");
    };
    refused(options(), "http://me:s3cret,x@a", "ETCDCTL_PASSWORD");
    refused(options().lease(Duration::from_millis(999)), "a", "from 1 s");
    refused(options().timeout(Duration::ZERO), "a", "timeout");
    let file = scratch.file("pem");
    refused(options().authority(&file), "a", "No such file");
    fs::write(&file, "-----BEGIN s3cret\n").unwrap();
    refused(options().authority(&file), "a", "no unencrypted certificate");
    refused(options().client_certificate(&file, &file), "a", "no unencrypted key");
}

#[test]
fn tls_checks_both_sides() {
    let Some(tls) = Certificates::make() else { return };
    let Some(mut cluster) = Cluster::secure(&tls) else { return };
    let url = &cluster.endpoints();
    let trusting = |name: &str| Options::default().authority(tls.file(&format!("{name}.crt")));
    let showing = |name: &str| {
        let [certificate, key] = ["crt", "key"].map(|end| tls.file(&format!("{name}.{end}")));
        trusting("ca").client_certificate(certificate, key)
    };
    let host = Host::with(showing("named").open(url.trim_start_matches("https://")).unwrap());
    host.acquire("job").release().unwrap();

    fails(trusting("stranger"), url, "job", "unknown authority; set ETCDCTL_CACERT");
    fails(trusting("ca"), url, "job", "cannot reach etcd");
    fails(
        showing("client"),
        &url.replace("127.0.0.1", "localhost"),
        "job",
        "not valid for this host name",
    );
    fails(Options::default(), &url.replace("https", "http"), "job", "cannot reach etcd");
    let mismatched = trusting("ca").client_certificate(tls.file("client.crt"), tls.file("ca.key"));
    fails(mismatched, url, "job", "with the key in");

    cluster.require_login("app", PASSWORD, "job");
    fails(showing("named").user("app", PASSWORD), url, "job", "common name");
}

#[test]
fn a_user_logs_in_and_again_when_its_token_ends() {
    let Some(mut cluster) = Cluster::start(1) else { return };
    let url = &cluster.endpoints();
    let user = |password| Options::default().lease(LONG).user("app", password);
    let early = Host::with(user(PASSWORD).open(url).unwrap());
    drop(early.acquire("job"));

    cluster.require_login("app", PASSWORD, "job");
    fails(Options::default(), url, "job", "set ETCDCTL_USER");
    fails(user("s3cret?"), url, "job", "invalid user ID or password");
    fails(user(PASSWORD), url, "other", "permission denied");

    let (guard, late) = (early.acquire("job"), Host::with(user(PASSWORD).open(url).unwrap()));
    assert!(!format!("{:?} {guard:?}", late.lock("job")).contains("s3cret"));
    thread::scope(|scope| {
        let waiter = scope.spawn(|| late.acquire("job"));
        cluster.await_contenders("job", 2);
        // Setting a password ends all of the user's tokens.
        let input = Scratch::new();
        fs::write(input.file("password"), format!("{PASSWORD}\n")).unwrap();
        let mut passwd = cluster.etcdctl();
        passwd.args(["user", "passwd", "app", "--interactive=false"]);
        passwd.stdin(fs::File::open(input.file("password")).unwrap());
        assert!(Running::spawn(passwd.stdout(std::process::Stdio::null())).wait().success());
        thread::sleep(MOMENT);
        guard.release().unwrap();
        assert!(!waiter.join().unwrap().owner_died());
    });
}

#[test]
fn etcdctls_variables_are_read_and_proxies_are_not() {
    if env::var_os("DELTALOCK_TEST_VARIABLES").is_some() {
        return Host::with(Etcd::open_default().unwrap()).acquire("job").release().unwrap();
    }
    let Some(tls) = Certificates::make() else { return };
    let Some(mut cluster) = Cluster::secure(&tls) else { return };
    cluster.require_login("app", PASSWORD, "job");
    let proxy = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy_url = format!("http://{}", proxy.local_addr().unwrap());
    let run = |variables: &[(&str, &str)]| {
        let output = Running::output(
            Command::new(env::current_exe().unwrap())
                .args([thread::current().name().unwrap(), "--exact"])
                .env_clear()
                .envs(cluster.environment.clone())
                .envs(["https_proxy", "HTTPS_PROXY", "ALL_PROXY"].map(|name| (name, &proxy_url)))
                .env("ETCDCTL_ENDPOINTS", cluster.endpoints())
                .env("DELTALOCK_TEST_VARIABLES", "1")
                .envs(variables.iter().copied()),
        );
        String::from_utf8(output.stdout).unwrap()
    };
    for (variables, expected) in [
        (&[("ETCDCTL_USER", &*format!("app:{PASSWORD}"))][..], "1 passed"),
        (&[("ETCDCTL_USER", "app"), ("ETCDCTL_PASSWORD", PASSWORD)], "1 passed"),
        (&[("ETCDCTL_COMMAND_TIMEOUT", "1m30.5s")], "1 passed"),
        (&[("ETCDCTL_USER", "app")], "has no password"),
        (&[("ETCDCTL_KEY", "")], "go together"),
        (&[("ETCDCTL_COMMAND_TIMEOUT", "soon")], "give one like 5s"),
        (&[("DELTALOCK_ETCD", "ftp://a")], "invalid etcd endpoint"),
    ] {
        let printed = run(variables);
        assert!(printed.contains(expected), "{variables:?}: {printed}");
    }
    proxy.set_nonblocking(true).unwrap();
    assert!(proxy.accept().is_err());
}
