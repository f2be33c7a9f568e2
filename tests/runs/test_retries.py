from collections import Counter

from isv_xai.runs.retries import MAX_FAILURES, RetryQueue


def play(items, workers, fails):
    """Each worker in turn takes an item, until none is left. Returns who did what, and what was given up."""
    faults, done, lost, tried = Counter(), {}, [], Counter()
    queue = RetryQueue(items, faults)
    while True:
        sound = [worker for worker in workers if faults[worker] < MAX_FAILURES]
        lost += [queued.item for queued in queue.give_up(set(sound))]
        taken = [(worker, queued) for worker in sound if (queued := queue.take(worker))]
        if not taken:
            return done, lost, tried
        for worker, queued in taken:
            tried[worker] += 1
            if fails(worker, queued.item):
                queue.failed(queued, worker, "no")
            else:
                queue.succeeded(queued, worker)
                done[queued.item] = worker


def test_a_broken_workers_items_go_to_the_other_and_it_gets_few():
    done, lost, tried = play(range(40), "ab", lambda worker, _: worker == "a")
    assert (done, lost) == (dict.fromkeys(range(40), "b"), [])
    assert tried["a"] <= 2 * MAX_FAILURES


def test_bad_items_are_given_up_and_no_worker_is_blamed_for_them():
    done, lost, tried = play(range(30), "abcde", lambda _, item: item < 20)
    assert (sorted(done), sorted(lost)) == (list(range(20, 30)), list(range(20)))
    assert tried.total() == 3 * 20 + 10


def test_a_lone_worker_tries_each_item_once():
    assert play(range(9), "a", lambda _, item: item < 8) == ({8: "a"}, list(range(8)), {"a": 9})


def test_a_broken_worker_does_not_run_through_the_items_while_the_other_is_busy():
    queue = RetryQueue(range(100), Counter())
    taken = 0
    while queued := queue.take("a"):
        queue.failed(queued, "a", "no")
        taken += 1
    assert taken == MAX_FAILURES
