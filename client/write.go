package client

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"

	"github.com/tideline-feed/tideline/schemas"
)

// PostActivities returns once Kafka has the activities, with the id of each.
// If the server refuses some, the error is an [*Error] that lists them, and their ids are empty.
func (c *Client) PostActivities(ctx context.Context, activities ...schemas.Activity) ([]string, error) {
	return post(ctx, c, "/v1/activities", activities)
}

// PostFollows returns once Kafka has the follows.
func (c *Client) PostFollows(ctx context.Context, follows ...schemas.Follow) error {
	_, err := post(ctx, c, "/v1/follows", follows)
	return err
}

// PostFeatures returns once Kafka has the features.
func (c *Client) PostFeatures(ctx context.Context, features ...schemas.Features) error {
	_, err := post(ctx, c, "/v1/features", features)
	return err
}

// Sync returns once all that has been written so far, by anyone, is readable.
func (c *Client) Sync(ctx context.Context) error {
	return c.Do(ctx, http.MethodPost, "/v1/sync?timeout=1h", nil, nil)
}

func post[T any](ctx context.Context, c *Client, path string, records []T) ([]string, error) {
	if len(records) == 0 {
		return nil, nil
	}
	var body bytes.Buffer
	encoder := json.NewEncoder(&body)
	encoder.SetEscapeHTML(false) // It could take a record over the limit on its size.
	if err := encoder.Encode(records); err != nil {
		return nil, err
	}
	var receipt struct {
		IDs []string `json:"ids"`
	}
	err := c.Do(ctx, http.MethodPost, path, body.Bytes(), &receipt)
	return receipt.IDs, err
}
