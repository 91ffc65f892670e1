/* The recovery table, over every combination, against what the promises ask of it. */
#include "recovery/decision.h"

#include <criterion/criterion.h>

static bool has_every_write(struct copy_facts facts)
{
    return facts.state == COPY_WHOLE || facts.state == COPY_GAPPED;
}

static void check(struct copy_facts owner, struct copy_facts keeper)
{
    struct recovery_plan plan = recovery_decide(owner, keeper);
    struct copy_facts chosen = plan.decision == DECISION_USE_OWNER ? owner : keeper;
    struct copy_facts other = plan.decision == DECISION_USE_OWNER ? keeper : owner;
    bool has_heir = plan.decision == DECISION_USE_OWNER || plan.decision == DECISION_USE_KEEPER;

    if (has_every_write(owner) || has_every_write(keeper)) {
        cr_assert(has_heir && has_every_write(chosen) && !plan.goes_back);
        cr_assert(chosen.state == COPY_WHOLE || other.state != COPY_WHOLE);
    } else if (owner.state == COPY_SILENT || keeper.state == COPY_SILENT) {
        cr_assert_eq(plan.decision, DECISION_WAIT);
    } else if (owner.state == COPY_LOGGED || keeper.state == COPY_LOGGED) {
        cr_assert(has_heir && chosen.state == COPY_LOGGED && plan.goes_back);
        cr_assert(other.state != COPY_LOGGED || chosen.sequence >= other.sequence);
    } else {
        cr_assert_eq(plan.decision, DECISION_ALL_LOST);
    }
}

Test(decision, never_gives_up_a_write_that_some_node_may_still_have)
{
    for (enum copy_state owner = COPY_SILENT; owner <= COPY_WHOLE; owner++) {
        for (enum copy_state keeper = COPY_SILENT; keeper <= COPY_WHOLE; keeper++) {
            for (uint64_t sequence = 1; sequence <= 3; sequence++)
                check((struct copy_facts){owner, 2}, (struct copy_facts){keeper, sequence});
        }
    }
}
