/* The drills and the simulator are only as good as this. */
#include "ctl/drill/oracle.h"

#include <criterion/criterion.h>

enum {
    CELL = 64,
    SIZE = 4 * CELL
};

static struct ledger ledger;
static uint8_t image[SIZE], old_image[SIZE];
static struct failure failure;
static struct ledger_audit audit;

static void create(void)
{
    ledger_init(&ledger, SIZE, CELL);
}

static void destroy(void)
{
    ledger_free(&ledger);
}

TestSuite(ledger, .init = create, .fini = destroy);

static uint32_t send_write(uint64_t cell, uint64_t barrier)
{
    memcpy(old_image, image, SIZE);
    return ledger_send_write(
        &ledger,
        &(struct ledger_write){
            .offset = cell * CELL, .length = CELL, .writer = 1, .barrier = barrier},
        image + cell * CELL);
}

static void write_cell(uint64_t cell, uint64_t barrier)
{
    ledger_end_write(&ledger, send_write(cell, barrier), true, false);
}

static bool may_read(const uint8_t *bytes)
{
    struct ledger_read read;

    ledger_send_read(&ledger, &read, 0, SIZE);
    return ledger_end_read(&ledger, &read, bytes, &failure);
}

Test(ledger, refuses_a_stale_a_misplaced_and_a_torn_read)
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

Test(ledger, a_write_in_flight_may_show_or_not_but_never_vanish_again)
{
    send_write(0, 0);
    cr_assert(may_read(old_image) && may_read(image));
    cr_assert_not(may_read(old_image));
}

Test(ledger, going_back_spares_what_was_flushed_and_is_counted)
{
    write_cell(0, 0);
    ledger_make_durable(&ledger, 1, ledger_now(&ledger));
    write_cell(1, 0);
    ledger_allow_going_back(&ledger, 0);
    cr_assert_not(may_read((uint8_t[SIZE]){0}));
    cr_assert(ledger_audit(&ledger, old_image, &audit, &failure));
    cr_assert(audit.checked == 2 && audit.lost == 1);
    cr_assert_not(may_read(image), "a lost write must stay lost");
}

Test(ledger, going_back_must_keep_the_order_of_flushes)
{
    write_cell(0, 0);
    write_cell(1, ledger_now(&ledger));
    ledger_allow_going_back(&ledger, 0);
    memset(image, 0, CELL);
    cr_assert_not(ledger_audit(&ledger, image, &audit, &failure));
    cr_assert_not_null(strstr(failure.text, "followed its flush"));
}
