"""A job queue that any of its users may be killed in.

`job_queue.py JOB...` adds jobs and waits until they are done. `job_queue.py` does jobs for ever.
"""

import sys

import deltalock

# With `raw`, the items are bytes, which other languages and `deltalock send` can share.
jobs = deltalock.Queue("jobs", raw=True)

if len(sys.argv) > 1:
    for job in sys.argv[1:]:
        jobs.put(job.encode())
    jobs.join()
    sys.exit()

while True:
    # If this worker dies inside the block, another one gets the job.
    with jobs.receive() as message:
        if message.attempt > 3:
            print("dropping", message.item, "since three workers have failed at it", flush=True)
        else:
            print("doing", message.item, flush=True)
