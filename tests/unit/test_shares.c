/* How volumes and their users share a pool of ops. */
#include "nbdsrv/data/admission.h"

#include <criterion/criterion.h>

static struct op_load take_all(struct budget_account *account)
{
    struct op_load room = budget_allowance(account);

    budget_take(account, room);
    return room;
}

Test(shares, the_users_of_one_volume_leave_a_quarter_and_give_back_all_that_they_took)
{
    struct budget budget = {.user_reserve = {1, 8}, .spare = {400, 4000}};
    struct op_load greedy_load = {0}, other_load = {0};
    struct budget_account greedy[20], other = {.budget = &budget, .volume_load = &other_load};

    for (size_t i = 0; i < COUNT_OF(greedy); i++) {
        greedy[i] = (struct budget_account){.budget = &budget, .volume_load = &greedy_load};
        cr_assert(op_load_fits(budget.user_reserve, take_all(&greedy[i])));
    }
    cr_assert(budget.spare.ops >= 100 && budget.spare.pages >= 1000);
    cr_assert_gt(budget_allowance(&other).pages, 600);
    for (size_t i = 0; i < COUNT_OF(greedy); i++)
        budget_give(&greedy[i], greedy[i].held);
    cr_assert(budget.spare.ops == 400 && budget.spare.pages == 4000 && greedy_load.pages == 0);
}

static void ignore(struct admission_client *client)
{
    (void)client;
}

Test(shares, a_waiting_client_gets_credit_when_another_volume_frees_room)
{
    const struct op_load largest = {1, OP_PAGES_MAX};
    struct admission_pool pool = {.budget = {.volume_reserve = largest, .spare = {8, 200}}};
    struct admission_client clients[3] = {0};
    struct admission stuck = {.pool = &pool, .clients = clients};
    struct admission busy = {.pool = &pool, .clients = clients + 2};
    struct admission_client *holder = admission_client_of(&stuck, 0);
    struct admission_client *waiter = admission_client_of(&stuck, 1);
    struct admission_client *peer = admission_client_of(&busy, 0);

    list_init(&pool.waiting);
    cr_assert(admission_take(holder, largest));
    cr_assert(admission_take(peer, budget_allowance(&peer->account)));
    cr_assert_not(admission_take(waiter, largest));
    waiter->credited = ignore;
    admission_ask(waiter, true);
    cr_assert_eq(waiter->credit.ops, 0);

    admission_give(peer, peer->account.held);
    cr_assert(op_load_fits(largest, waiter->credit) && admission_take(waiter, largest));
}
