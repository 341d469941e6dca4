package client

import (
	"context"
	"encoding/json"
	"iter"
	"net/http"
	"time"

	"github.com/tideline-feed/tideline/schemas"
)

// A Query asks for a feed. It needs a Viewer, Entities, or both.
type Query struct {
	// Viewer is the one who reads. Without Entities, the feed is of those whom they follow.
	Viewer   string   `json:"-"`
	Entities []string `json:"entities,omitzero"`
	// Country is the viewer's, as an ISO 3166-1 alpha-2 code.
	Country string   `json:"country,omitempty"`
	Verbs   []string `json:"verbs,omitempty"`
	// The activities lie from Since up to but without Until.
	Since time.Time `json:"since,omitzero"`
	Until time.Time `json:"until,omitzero"`
	// Limit is the size of a page, up to 200.
	Limit int `json:"limit,omitempty"`
	// Cursor is the Next of the page before.
	Cursor string `json:"cursor,omitempty"`
}

// A Page is a stretch of a feed.
type Page struct {
	Items []Item `json:"items"`
	// Next is the cursor of the next page, or nil at the end of the feed.
	Next *string `json:"next"`
	// Partial is set if some index did not answer in time.
	Partial bool   `json:"partial"`
	Model   string `json:"model"`
}

// An Item is an activity in a feed.
type Item struct {
	schemas.Activity
}

// Page returns one page of a feed.
func (c *Client) Page(ctx context.Context, q Query) (*Page, error) {
	viewer := map[string]any{}
	if q.Viewer != "" {
		viewer["id"] = q.Viewer
	}
	body, err := json.Marshal(struct {
		Query
		Viewer map[string]any `json:"viewer"`
	}{q, viewer})
	if err != nil {
		return nil, err
	}
	page := new(Page)
	if err := c.do(ctx, http.MethodPost, "/v1/feeds/query", body, page); err != nil {
		return nil, err
	}
	return page, nil
}

// Feed yields a feed's items, and fetches its pages as they are needed. It ends at the first error.
func (c *Client) Feed(ctx context.Context, q Query) iter.Seq2[Item, error] {
	return func(yield func(Item, error) bool) {
		for q := q; ; {
			page, err := c.Page(ctx, q)
			if err != nil {
				yield(Item{}, err)
				return
			}
			for _, item := range page.Items {
				if !yield(item, nil) {
					return
				}
			}
			if page.Next == nil {
				return
			}
			q.Cursor = *page.Next
		}
	}
}
