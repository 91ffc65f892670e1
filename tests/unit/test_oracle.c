/* Tests the oracle, on which the drills and the simulator rely to detect wrong data. */
#include "ctl/drill/oracle.h"

#include <criterion/criterion.h>

enum {
    CELL = 64,
    SIZE = 4 * CELL
};

static struct oracle oracle;
static uint8_t image[SIZE], old_image[SIZE];
static struct failure failure;
static struct oracle_audit audit;

static void create(void)
{
    oracle_init(&oracle, SIZE, CELL);
}

static void destroy(void)
{
    oracle_free(&oracle);
}

TestSuite(oracle, .init = create, .fini = destroy);

static uint32_t send_write(uint64_t cell, uint64_t barrier)
{
    memcpy(old_image, image, SIZE);
    return oracle_send_write(
        &oracle,
        &(struct oracle_write){
            .offset = cell * CELL, .length = CELL, .writer = 1, .barrier = barrier},
        image + cell * CELL);
}

static void write_cell(uint64_t cell, uint64_t barrier)
{
    oracle_end_write(&oracle, send_write(cell, barrier), true, false);
}

static bool may_read(const uint8_t *bytes)
{
    struct oracle_read read;

    oracle_send_read(&oracle, &read, 0, SIZE);
    return oracle_end_read(&oracle, &read, bytes, &failure);
}

Test(oracle, refuses_a_stale_a_misplaced_and_a_torn_read)
{
    write_cell(0, 0);
    cr_assert(may_read(image) && !may_read(old_image));
    write_cell(0, 0);
    cr_assert(may_read(image) && !may_read(old_image));
    memcpy(old_image, image, SIZE);
    memcpy(old_image + CELL, image, CELL);
    cr_assert_not(may_read(old_image));
    image[CELL - 1] ^= 1;
    cr_assert_not(may_read(image));
}

Test(oracle, a_write_in_flight_may_show_or_not_but_never_vanish_again)
{
    send_write(0, 0);
    cr_assert(may_read(old_image) && may_read(image));
    cr_assert_not(may_read(old_image));
}

Test(oracle, a_rollback_spares_what_was_flushed_and_is_counted)
{
    write_cell(0, 0);
    oracle_make_durable(&oracle, 1, oracle_now(&oracle));
    write_cell(1, 0);
    oracle_allow_rollback(&oracle, 0);
    cr_assert_not(may_read((uint8_t[SIZE]){0}));
    cr_assert(oracle_audit(&oracle, old_image, &audit, &failure));
    cr_assert(audit.checked == 2 && audit.lost == 1);
    cr_assert_not(may_read(image), "a lost write must stay lost");
}

Test(oracle, a_rollback_must_keep_the_order_of_flushes)
{
    write_cell(0, 0);
    write_cell(1, oracle_now(&oracle));
    oracle_allow_rollback(&oracle, 0);
    memset(image, 0, CELL);
    cr_assert_not(oracle_audit(&oracle, image, &audit, &failure));
    cr_assert_not_null(strstr(failure.text, "followed its flush"));
}
