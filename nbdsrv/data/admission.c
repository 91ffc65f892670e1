#include "nbdsrv/data/admission.h"

static const struct op_load largest_op = {1, OP_PAGES_MAX};

static void set_waiting(struct admission_client *client, bool is_waiting)
{
    struct admission *admission = client->admission;

    if (is_waiting == list_is_linked(&client->link))
        return;
    if (is_waiting) {
        list_append(&admission->pool->waiting, &client->link);
        admission->waiting_count++;
    } else {
        list_remove(&client->link);
        admission->waiting_count--;
    }
}

/* Room that one volume frees can go to any volume. A client that has used up its share does not
 * delay the others. */
static void give_credit(struct admission_pool *pool)
{
    LIST_EACH (client, &pool->waiting, struct admission_client, link) {
        struct op_load room = budget_allowance(&client->account);

        if (!op_load_fits(largest_op, room))
            continue;
        set_waiting(client, false);
        budget_take(&client->account, room);
        client->credit = room;
        client->credited(client);
    }
}

bool admission_take(struct admission_client *client, struct op_load load)
{
    if (op_load_fits(load, client->credit)) {
        client->credit = op_load_less(client->credit, load);
        return true;
    }
    /* Otherwise a run of small ops could keep the free room too small for a credit for ever. */
    if (client->admission->waiting_count > 0 && client->account.held.ops > 0)
        return false;
    if (!op_load_fits(load, budget_allowance(&client->account)))
        return false;
    budget_take(&client->account, load);
    return true;
}

void admission_give(struct admission_client *client, struct op_load load)
{
    budget_give(&client->account, load);
    give_credit(client->admission->pool);
}

void admission_ask(struct admission_client *client, bool wants_credit)
{
    struct op_load unused = client->credit;

    client->credit = (struct op_load){0};
    set_waiting(client, wants_credit);
    admission_give(client, unused);
}

/* Initializes the entry on use, so that a client that never uses the volume costs no RAM. */
struct admission_client *admission_client_of(struct admission *admission, size_t number)
{
    struct admission_client *client = &admission->clients[number];

    client->admission = admission;
    client->account.budget = &admission->pool->budget;
    client->account.volume_load = &admission->load;
    return client;
}

void admission_init(struct admission *admission, struct io *io, struct admission_pool *pool,
                    size_t client_capacity)
{
    *admission = (struct admission){
        .pool = pool,
        .clients = io_allocate(io, client_capacity * sizeof *admission->clients),
    };
}
