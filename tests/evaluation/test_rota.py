from collections import Counter

from isv_xai.evaluation.rota import MOST_FAULTS, Rota


def play(items, workers, fails):
    """Each worker in turn takes an item, until none is left. Returns who did what, and what was given up."""
    faults, done, lost, tried = Counter(), {}, [], Counter()
    rota = Rota(items, faults)
    while True:
        sound = [worker for worker in workers if faults[worker] < MOST_FAULTS]
        lost += [turn.item for turn in rota.hopeless(set(sound))]
        turns = [(worker, turn) for worker in sound if (turn := rota.take(worker))]
        if not turns:
            return done, lost, tried
        for worker, turn in turns:
            tried[worker] += 1
            if fails(worker, turn.item):
                rota.failed(turn, worker, "no")
            else:
                rota.managed(turn, worker)
                done[turn.item] = worker


def test_a_broken_workers_items_go_to_the_other_and_it_gets_few():
    done, lost, tried = play(range(40), "ab", lambda worker, _: worker == "a")
    assert (done, lost) == (dict.fromkeys(range(40), "b"), [])
    assert tried["a"] <= 2 * MOST_FAULTS


def test_bad_items_are_given_up_and_no_worker_is_blamed_for_them():
    done, lost, tried = play(range(30), "abcde", lambda _, item: item < 20)
    assert (sorted(done), sorted(lost)) == (list(range(20, 30)), list(range(20)))
    assert tried.total() == 3 * 20 + 10


def test_a_lone_worker_tries_each_item_once():
    assert play(range(9), "a", lambda _, item: item < 8) == ({8: "a"}, list(range(8)), {"a": 9})


def test_a_broken_worker_does_not_run_through_the_items_while_the_other_is_busy():
    rota = Rota(range(100), Counter())
    taken = 0
    while turn := rota.take("a"):
        rota.failed(turn, "a", "no")
        taken += 1
    assert taken == MOST_FAULTS
