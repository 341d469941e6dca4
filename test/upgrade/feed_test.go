//go:build upgrade

package upgrade

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/client"
)

// A feedLoad writes every kind of record, and knows what each read must then give. Its names start with a prefix.
type feedLoad struct {
	client *client.Client
	prefix string
	// posts has each activity by its number, which is its id and its time too.
	posts []post
	// muted is whether the viewer has muted the first actor.
	muted bool
}

type post struct {
	about   bool
	deleted bool
	likes   int
}

const actors = 7

func (l *feedLoad) actor(n int) string { return fmt.Sprint(l.prefix, "actor:", n%actors) }
func (l *feedLoad) viewer() string     { return l.prefix + "viewer" }
func (l *feedLoad) firm() string       { return l.prefix + "firm" }

// send writes a record and waits until it is readable.
func (l *feedLoad) send(ctx context.Context, kind, format string, args ...any) error {
	return l.client.Do(ctx, http.MethodPost, "/v1/"+kind+"?wait=true", fmt.Appendf(nil, format, args...), nil)
}

func (l *feedLoad) sendPost(ctx context.Context, n int) error {
	about := "[]"
	if l.posts[n].about {
		about = fmt.Sprintf("[%q]", l.firm())
	}
	const layout = `{"actor": %q, "id": %d, "time": %[2]d, "about": %s, "deleted": %t, "n": %[2]d}`
	return l.send(ctx, "activities", layout, l.actor(n), n, about, l.posts[n].deleted)
}

// write adds a post, and changes something earlier.
func (l *feedLoad) write(ctx context.Context) error {
	n := len(l.posts)
	if n < actors {
		if err := l.send(ctx, "follows", `{"follower": %q, "entity": %q}`, l.viewer(), l.actor(n)); err != nil {
			return err
		}
	}
	l.posts = append(l.posts, post{about: n%2 == 0})
	if err := l.sendPost(ctx, n); err != nil {
		return err
	}
	earlier := n * 2 / 3
	switch n % 5 {
	case 0:
		l.posts[earlier].about = !l.posts[earlier].about
		return l.sendPost(ctx, earlier)
	case 1:
		l.posts[earlier].deleted = true
		return l.sendPost(ctx, earlier)
	case 2:
		l.muted = !l.muted
		const layout = `{"follower": %q, "entity": %q, "relation": "mute", "deleted": %t}`
		return l.send(ctx, "follows", layout, l.viewer(), l.actor(0), !l.muted)
	default:
		l.posts[earlier].likes = n
		const layout = `{"entity": %q, "id": %d, "values": {"likes": %d}}`
		return l.send(ctx, "features", layout, l.actor(earlier), earlier, n)
	}
}

// step writes, and then must read its own writes.
func (l *feedLoad) step(ctx context.Context) error {
	if err := l.write(ctx); err != nil {
		return err
	}
	return l.verify(ctx)
}

func (l *feedLoad) verify(ctx context.Context) error {
	seen := func(n int) bool { return !l.muted || n%actors != 0 }
	// A chain has several pages, so that each front has to take the other's cursors.
	limit := min(len(l.posts)/4+1, 200)
	feed := client.Query{Viewer: l.viewer(), Limit: limit}
	about := client.Query{Entities: []string{l.firm()}, Limit: limit}
	ranked := client.Query{Viewer: l.viewer(), Limit: limit, Model: "by-number", Filter: "attrs.n >= 3"}
	return errors.Join(
		l.compare(ctx, feed, seen),
		l.compare(ctx, about, func(n int) bool { return l.posts[n].about }),
		l.compare(ctx, ranked, func(n int) bool { return seen(n) && n >= 3 }),
	)
}

// byNumber is a model that ranks as newest does, so that one order holds for every query.
const byNumber = `features: [{name: n, expr: attrs.n, weight: 1}]`

// compare pages a query to its end.
func (l *feedLoad) compare(ctx context.Context, q client.Query, holds func(n int) bool) error {
	var want, got []string
	for n, p := range slices.Backward(l.posts) {
		if !p.deleted && holds(n) {
			want = append(want, strconv.Itoa(n)+" likes "+strconv.Itoa(p.likes))
		}
	}
	for {
		page, err := l.client.Page(ctx, q)
		if err != nil {
			return fmt.Errorf("%+v: %w", q, err)
		}
		if page.Partial {
			return fmt.Errorf("%+v: the page is partial", q)
		}
		for _, item := range page.Items {
			got = append(got, fmt.Sprint(item.ID, " likes ", item.Features["likes"]))
		}
		if page.Next == nil {
			break
		}
		q.Cursor = *page.Next
	}
	if diff := cmp.Diff(want, got); diff != "" {
		return fmt.Errorf("%+v (-want +got):\n%s", q, diff)
	}
	return nil
}
