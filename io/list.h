/* An intrusive, circular, doubly linked list. A zeroed node is in no list. */
#pragma once

#include "io/base.h"

struct list {
    struct list *next, *previous;
};

#define LIST_INIT(name)  \
    {                    \
        &(name), &(name) \
    }

/* The body may remove `node`, and no other. */
#define list_for_each(node, head)                                                       \
    for (struct list * (node) = (head)->next, *after_ = (node)->next; (node) != (head); \
         (node) = after_, after_ = (node)->next)

static inline void list_init(struct list *head)
{
    head->next = head->previous = head;
}

static inline bool list_empty(const struct list *head)
{
    return head->next == head;
}

static inline bool list_linked(const struct list *node)
{
    return node->next != NULL;
}

static inline void list_append(struct list *head, struct list *node)
{
    node->next = head;
    node->previous = head->previous;
    head->previous->next = node;
    head->previous = node;
}

/* Does nothing to a node that is in no list. */
static inline void list_remove(struct list *node)
{
    if (!list_linked(node))
        return;
    node->previous->next = node->next;
    node->next->previous = node->previous;
    node->next = node->previous = NULL;
}

/* Removes and returns the first node, or NULL. */
static inline struct list *list_shift(struct list *head)
{
    struct list *node = head->next;
    if (node == head)
        return NULL;
    head->next = node->next;
    node->next->previous = head;
    node->next = node->previous = NULL;
    return node;
}

/* Makes `to` the head of all that `from` held, and leaves `from` empty. */
static inline void list_move(struct list *to, struct list *from)
{
    list_append(from, to);
    list_remove(from);
    list_init(from);
}
