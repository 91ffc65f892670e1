/* An intrusive circular list. Unlike in <sys/queue.h>, removing a member does not need the head. */
#pragma once

#include "base/util.h"

/* A head needs list_init(). A member is ready when zeroed. */
struct list {
    struct list *next, *previous;
};

#define LIST_FRONT(head, type, member)                                                             \
    (list_is_empty(head) ? NULL : container_of((head)->next, type, member))

/* The body may remove `item`, but no other member. */
/* NOLINTBEGIN(bugprone-macro-parentheses): a declaration cannot have them */
#define LIST_EACH(item, head, type, member)                                                        \
    for (type *item = LIST_FRONT(head, type, member), *item##_next;                                \
         (item) && (item##_next = (item)->member.next == (head)                                    \
                                      ? NULL                                                       \
                                      : container_of((item)->member.next, type, member),           \
                   true);                                                                          \
         (item) = item##_next)

/* NOLINTEND(bugprone-macro-parentheses) */

static inline void list_init(struct list *head)
{
    head->next = head->previous = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

static inline bool list_is_linked(const struct list *member)
{
    return member->next != NULL;
}

static inline void list_insert_after(struct list *at, struct list *member)
{
    ASSERT(at && !list_is_linked(member));
    member->previous = at;
    member->next = at->next;
    at->next->previous = member;
    at->next = member;
}

static inline void list_append(struct list *head, struct list *member)
{
    list_insert_after(head->previous, member);
}

/* Does nothing if the member is in no list. */
static inline void list_remove(struct list *member)
{
    if (!list_is_linked(member))
        return;
    member->previous->next = member->next;
    member->next->previous = member->previous;
    member->next = member->previous = NULL;
}

static inline void list_move(struct list *head, struct list *member)
{
    list_remove(member);
    list_append(head, member);
}

/* Moves all of `source` to the end of `head`. */
static inline void list_splice(struct list *head, struct list *source)
{
    if (list_is_empty(source))
        return;
    source->next->previous = head->previous;
    head->previous->next = source->next;
    source->previous->next = head;
    head->previous = source->previous;
    list_init(source);
}
