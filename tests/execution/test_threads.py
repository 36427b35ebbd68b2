from concurrent.futures import ThreadPoolExecutor

import dask
from threadpoolctl import threadpool_info, threadpool_limits

from mixarray.execution.threads import one_thread, serial_blas, thread_count, thread_map


def test_only_our_own_tasks_start_no_threads():
    with dask.config.set(num_workers=3):
        assert thread_map(lambda _: thread_count(), range(4)) == [1] * 4
        assert one_thread()(thread_count)() == 1
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(thread_count).result() == thread_count() == 3


def test_blas_is_serial_until_its_last_user_leaves():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2):
        before = counts()
        with serial_blas():
            with serial_blas():
                pass
            assert counts() <= {1}
        assert counts() == before


def test_a_task_can_wait_for_a_thread_that_maps_too():
    with dask.config.set(num_workers=2), ThreadPoolExecutor(2) as others:

        def task(k):
            return others.submit(thread_map, abs, [-k, k]).result(timeout=20)

        assert thread_map(task, [1, 2]) == [[1, 1], [2, 2]]
