#include "base/io/busy_poll.h"

#include <criterion/criterion.h>

static void note_waits(struct busy_poll *busy_poll, int count, uint64_t waited_us)
{
    for (int i = 0; i < count; i++)
        busy_poll_note_wait(busy_poll, waited_us);
}

Test(busy_poll, only_a_loop_whose_events_follow_each_other_closely_polls)
{
    struct busy_poll busy_poll = {0};

    cr_assert_not(busy_poll_allows(&busy_poll, 0));
    note_waits(&busy_poll, 1000, 10);
    cr_assert(busy_poll_allows(&busy_poll, 0));
    note_waits(&busy_poll, 4, 1000000);
    for (int beat = 0; beat < 100; beat++) {
        cr_assert_not(busy_poll_allows(&busy_poll, 0));
        note_waits(&busy_poll, 2, 10);
        cr_assert_not(busy_poll_allows(&busy_poll, 0));
        note_waits(&busy_poll, 1, 1000000);
    }
}

Test(busy_poll, a_shortcut_that_held_the_loop_up_rests_for_up_to_a_second)
{
    struct backoff backoff = {0};

    backoff_note(&backoff, 0, 100);
    cr_assert(backoff_allows(&backoff, 100));
    backoff_note(&backoff, 0, 5000);
    cr_assert_not(backoff_allows(&backoff, 100000));
    backoff_note(&backoff, 0, 60000000);
    cr_assert(backoff_allows(&backoff, 61000000));
}
