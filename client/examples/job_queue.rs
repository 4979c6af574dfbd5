//! A job queue that any of its users may be killed in.
//! `job_queue JOB...` adds jobs and waits until they are done. `job_queue` does jobs for ever.

use deltalock::Segment;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let jobs = Segment::open_default()?.queue_with("jobs", None, None)?;

    if std::env::args().len() > 1 {
        for job in std::env::args().skip(1) {
            jobs.send(job.as_bytes())?;
        }
        return Ok(jobs.join()?);
    }

    loop {
        // If this worker dies before it calls `done`, another one gets the job.
        let message = jobs.receive()?;
        let job = String::from_utf8_lossy(&message);
        if message.attempt() > 3 {
            println!("dropping {job:?}, since three workers have failed at it");
        } else {
            println!("doing {job:?}");
        }
        message.done();
    }
}
