/* Checks the recovery decision against the guarantees, for every combination of replica states. */
#include "recovery/decision.h"

#include <criterion/criterion.h>

static bool has_every_write(struct replica_facts facts)
{
    return facts.state == REPLICA_WHOLE || facts.state == REPLICA_GAPPED;
}

static void check(struct replica_facts primary, struct replica_facts keeper)
{
    struct recovery_plan plan = recovery_decide(primary, keeper);
    struct replica_facts chosen = plan.decision == DECISION_USE_PRIMARY ? primary : keeper;
    struct replica_facts other = plan.decision == DECISION_USE_PRIMARY ? keeper : primary;
    bool has_promoted =
        plan.decision == DECISION_USE_PRIMARY || plan.decision == DECISION_USE_KEEPER;

    if (has_every_write(primary) || has_every_write(keeper)) {
        cr_assert(has_promoted && has_every_write(chosen) && !plan.rolls_back);
        cr_assert(chosen.state == REPLICA_WHOLE || other.state != REPLICA_WHOLE);
    } else if (primary.state == REPLICA_SILENT || keeper.state == REPLICA_SILENT) {
        cr_assert_eq(plan.decision, DECISION_WAIT);
    } else if (primary.state == REPLICA_LOGGED || keeper.state == REPLICA_LOGGED) {
        cr_assert(has_promoted && chosen.state == REPLICA_LOGGED && plan.rolls_back);
        cr_assert(other.state != REPLICA_LOGGED || chosen.sequence >= other.sequence);
    } else {
        cr_assert_eq(plan.decision, DECISION_ALL_LOST);
    }
}

Test(decision, never_gives_up_a_write_that_some_node_may_still_have)
{
    for (enum replica_state primary = REPLICA_SILENT; primary <= REPLICA_WHOLE; primary++) {
        for (enum replica_state keeper = REPLICA_SILENT; keeper <= REPLICA_WHOLE; keeper++) {
            for (uint64_t sequence = 1; sequence <= 3; sequence++)
                check((struct replica_facts){primary, 2}, (struct replica_facts){keeper, sequence});
        }
    }
}
