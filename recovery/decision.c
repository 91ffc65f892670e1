#include "recovery/decision.h"

#define ANY (~0U)
#define SILENT (1U << COPY_SILENT)
#define MISSING (1U << COPY_MISSING)
#define LOGGED (1U << COPY_LOGGED)
#define GAPPED (1U << COPY_GAPPED)
#define WHOLE (1U << COPY_WHOLE)

struct rule {
    unsigned owner, keeper;
    bool only_if_keeper_is_ahead;
    struct recovery_plan plan;
};

/*
 * The first rule that matches decides. Of two logs, the later cut is the one to use: the backing
 * store may have data from it, and the earlier one would mix with that.
 */
/* clang-format off */
static const struct rule rules[] = {
    /* owner   keeper   ahead   decision             goes back */
    {  WHOLE,  ANY,     false, {DECISION_USE_OWNER,  false}},
    {  ANY,    WHOLE,   false, {DECISION_USE_KEEPER, false}},
    {  ANY,    GAPPED,  false, {DECISION_USE_KEEPER, false}},
    {  GAPPED, ANY,     false, {DECISION_USE_OWNER,  false}},
    {  SILENT, ANY,     false, {DECISION_WAIT,       false}},
    {  ANY,    SILENT,  false, {DECISION_WAIT,       false}},
    {  LOGGED, LOGGED,  true,  {DECISION_USE_KEEPER, true }},
    {  LOGGED, ANY,     false, {DECISION_USE_OWNER,  true }},
    {  ANY,    LOGGED,  false, {DECISION_USE_KEEPER, true }},
};
/* clang-format on */

struct recovery_plan recovery_decide(struct copy_facts owner, struct copy_facts keeper)
{
    for (const struct rule *rule = rules; rule < rules + COUNT_OF(rules); rule++) {
        if ((rule->owner & 1U << owner.state) && (rule->keeper & 1U << keeper.state) &&
            (!rule->only_if_keeper_is_ahead || keeper.sequence > owner.sequence))
            return rule->plan;
    }
    return (struct recovery_plan){DECISION_ALL_LOST, true};
}
