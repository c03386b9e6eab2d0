/* A circular list whose items hold their own links, so that an item can leave without knowing its list. */
#ifndef MUCKLE_IO_LIST_H
#define MUCKLE_IO_LIST_H

#include <stdbool.h>
#include <stddef.h>

/* A head needs muckle_list_init(). An item starts as { 0 }. */
struct muckle_list {
    struct muckle_list *next, *previous;
};

#define MUCKLE_OWNER(pointer, type, member) ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* The body may remove `item`, and no other. */
#define MUCKLE_EACH(item, head)                                                               \
    for (struct muckle_list * (item) = (head)->next, *after = (item)->next; (item) != (head); \
         (item) = after, after = (item)->next)

void muckle_list_init(struct muckle_list *head);
bool muckle_list_empty(const struct muckle_list *head);
bool muckle_listed(const struct muckle_list *item);
void muckle_list_append(struct muckle_list *head, struct muckle_list *item);
void muckle_list_prepend(struct muckle_list *head, struct muckle_list *item);
/* Does nothing to an item that is in no list. */
void muckle_list_remove(struct muckle_list *item);
/* Removes the first item and gives it; NULL if there is none. */
struct muckle_list *muckle_list_take(struct muckle_list *head);
void muckle_list_move_all(struct muckle_list *to, struct muckle_list *from);

#endif
