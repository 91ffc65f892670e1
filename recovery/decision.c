#include "recovery/decision.h"

#define ANY (~0U)
#define SILENT (1U << REPLICA_SILENT)
#define MISSING (1U << REPLICA_MISSING)
#define LOGGED (1U << REPLICA_LOGGED)
#define GAPPED (1U << REPLICA_GAPPED)
#define WHOLE (1U << REPLICA_WHOLE)

struct rule {
    unsigned primary, keeper;
    bool only_if_keeper_is_ahead;
    struct recovery_plan plan;
};

/* The first rule that matches decides. Of two logs, the one with the later checkpoint is used. The
 * backing store may have data from that checkpoint, and the earlier one would mix with it. */
/* clang-format off */
static const struct rule rules[] = {
    /* primary keeper   ahead   decision               rolls back */
    {  WHOLE,  ANY,     false, {DECISION_USE_PRIMARY,  false}},
    {  ANY,    WHOLE,   false, {DECISION_USE_KEEPER,   false}},
    {  ANY,    GAPPED,  false, {DECISION_USE_KEEPER,   false}},
    {  GAPPED, ANY,     false, {DECISION_USE_PRIMARY,  false}},
    {  SILENT, ANY,     false, {DECISION_WAIT,         false}},
    {  ANY,    SILENT,  false, {DECISION_WAIT,         false}},
    {  LOGGED, LOGGED,  true,  {DECISION_USE_KEEPER,   true }},
    {  LOGGED, ANY,     false, {DECISION_USE_PRIMARY,  true }},
    {  ANY,    LOGGED,  false, {DECISION_USE_KEEPER,   true }},
};
/* clang-format on */

struct recovery_plan recovery_decide(struct replica_facts primary, struct replica_facts keeper)
{
    for (const struct rule *rule = rules; rule < rules + COUNT_OF(rules); rule++) {
        if ((rule->primary & 1U << primary.state) && (rule->keeper & 1U << keeper.state) &&
            (!rule->only_if_keeper_is_ahead || keeper.sequence > primary.sequence))
            return rule->plan;
    }
    return (struct recovery_plan){DECISION_ALL_LOST, true};
}
