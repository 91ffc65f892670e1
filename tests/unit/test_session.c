#include "cluster/session.h"

#include <criterion/criterion.h>

/* A session counts as up until its control link has noticed that a data link is gone. */
Test(session, a_block_for_a_server_whose_link_has_just_closed_is_dropped)
{
    static struct session session = {.is_up = true};
    struct forward_message forward = {0};

    cr_expect_not(session_offer_block(&session, &forward, MIB));
}
