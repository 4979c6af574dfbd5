use crate::support::{LONG, MOMENT, revoke, two_hosts};
use deltalock_tests::{DEADLINE, eventually};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::task::{Context, Waker};
use std::time::Duration;
use tokio::runtime::Builder;
use tokio::time::timeout;

fn block_on<T>(future: impl Future<Output = T>) -> T {
    let runtime = Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async { timeout(DEADLINE, future).await.expect("the future ends") })
}

#[test]
fn tasks_on_one_thread_take_turns() {
    two_hosts(LONG, |_, a, b| {
        let latest = Arc::new(AtomicU64::new(0));
        block_on(async {
            let task = |host: &&crate::support::Host| {
                let (acquire, latest) = (host.lock("job").acquire_async(), latest.clone());
                tokio::spawn(async move {
                    let guard = acquire.await.unwrap();
                    assert!(latest.swap(guard.token(), SeqCst) < guard.token());
                    tokio::time::sleep(Duration::from_millis(2)).await;
                    assert_eq!(latest.load(SeqCst), guard.token());
                })
            };
            for task in [a, b].repeat(10).iter().map(task).collect::<Vec<_>>() {
                task.await.unwrap();
            }
        });
    });
}

#[test]
fn a_dropped_future_gives_up_its_place_and_keeps_the_news_of_a_death() {
    two_hosts(LONG, |cluster, a, b| {
        let guard = a.acquire("job");
        block_on(async { timeout(MOMENT, b.lock("job").acquire_async()).await.unwrap_err() });
        cluster.await_contenders("job", 1);
        drop(guard);

        for died in [false, true] {
            let guard = a.acquire("job");
            let mut future = b.lock("job").acquire_async();
            eventually("the future to wait in etcd", || {
                let polled = Pin::new(&mut future).poll(&mut Context::from_waker(Waker::noop()));
                assert!(polled.is_pending());
                (cluster.contenders("job").len() == 2).then_some(())
            });
            if died {
                guard.abandon()
            } else {
                drop(guard)
            }
            eventually("a mark", || {
                (!cluster.ctl(&["get", "job.deltalock-holder"]).is_empty()).then_some(())
            });
            drop(future);
            assert_eq!(a.acquire("job").owner_died(), died);
        }
    });
}

#[test]
fn futures_dropped_at_any_moment_leave_the_lock_free() {
    two_hosts(LONG, |_, a, b| {
        let (lock, mut random) = (a.lock("job"), fastrand::Rng::with_seed(1));
        for _ in 0..60 {
            let mut future = lock.acquire_async();
            let _ = Pin::new(&mut future).poll(&mut Context::from_waker(Waker::noop()));
            std::thread::sleep(Duration::from_micros(random.u64(..5000)));
            drop(future);
            assert!(!b.acquire("job").owner_died());
        }
    });
}

#[test]
fn a_loss_and_a_change_of_leader_can_be_awaited() {
    two_hosts(LONG, |cluster, a, b| {
        block_on(async {
            let leadership = a.election("chief").campaign_async(b"a").await.unwrap();
            let mut observer = b.election("chief").observe();
            assert_eq!(observer.next_async().await.unwrap().unwrap().value, b"a");
            timeout(MOMENT, observer.next_async()).await.unwrap_err();
            timeout(MOMENT, leadership.lost()).await.unwrap_err();

            let lost = tokio::spawn(leadership.lost());
            tokio::task::yield_now().await;
            revoke(cluster, &cluster.contenders("chief")[0]);
            lost.await.unwrap().unwrap();
            assert!(!leadership.is_leader());
            assert_eq!(observer.next_async().await.unwrap(), None);
        });
    });
}
