// Package client talks to a Tideline server over HTTP: it writes records, pages through feeds, and streams live events.
//
// A server's refusal is an [*Error]. Only [Client.Stream] tries again by itself.
package client

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// A Client is safe for concurrent use.
type Client struct {
	// URL is that of a node with the broker role, such as http://127.0.0.1:8720.
	URL string
	// Token is an API key or a viewer's token, if the server needs one.
	Token string
	// HTTP sends the requests. Nil is [http.DefaultClient].
	HTTP *http.Client
}

// An Error is a server's refusal.
type Error struct {
	Status int    `json:"status"`
	Detail string `json:"detail"`
	// Field names the field or the parameter that is at fault, if one is.
	Field string `json:"field"`
	// Refusals lists the refused records of a write. All its other records were accepted.
	Refusals []Refusal `json:"errors"`
}

func (e *Error) Error() string { return e.Detail }

// A Warning says why an answer may not be what its request meant.
type Warning struct {
	// Code is for programs, and is one of those in openapi.yaml. Later releases add more.
	Code string `json:"code"`
	// Field names the field or the parameter that it is about, if any.
	Field  string `json:"field,omitempty"`
	Detail string `json:"detail"`
}

// A Refusal says why one record of a write was refused.
type Refusal struct {
	// Index counts the write's records from zero.
	Index  int    `json:"index"`
	Field  string `json:"field"`
	Detail string `json:"detail"`
}

// Do calls any route of openapi.yaml. It decodes the answer into out, unless
// that is nil, and does so as far as it fits even when the error is an [*Error].
// If out is an [io.Writer], a successful answer is copied to it.
func (c *Client) Do(ctx context.Context, method, path string, body []byte, out any) error {
	response, err := c.send(ctx, method, path, body, make(http.Header))
	if err != nil {
		return err
	}
	defer response.Body.Close()
	return decodeAnswer(response, out)
}

func (c *Client) send(
	ctx context.Context, method, path string, body []byte, header http.Header,
) (*http.Response, error) {
	address := strings.TrimSuffix(c.URL, "/") + path
	request, err := http.NewRequestWithContext(ctx, method, address, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	request.Header = header
	if body != nil {
		header.Set("Content-Type", "application/json")
	}
	if c.Token != "" {
		header.Set("Authorization", "Bearer "+c.Token)
	}
	return cmp.Or(c.HTTP, http.DefaultClient).Do(request)
}

func decodeAnswer(response *http.Response, out any) error {
	if w, streams := out.(io.Writer); streams {
		out = nil
		if response.StatusCode == http.StatusOK {
			_, err := io.Copy(w, response.Body)
			return err
		}
	}
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		return err
	}
	var decodeErr error
	if out != nil {
		decodeErr = json.Unmarshal(answer, out) // A refusal of some records still has the ids of the others.
	}
	if response.StatusCode >= http.StatusMultipleChoices {
		return refusalOf(response, answer)
	}
	return decodeErr
}

// refusalOf also takes an answer that is no problem document, such as a proxy's.
func refusalOf(response *http.Response, answer []byte) *Error {
	refusal := new(Error)
	err := json.Unmarshal(answer, refusal)
	if err != nil || refusal.Detail == "" {
		request := response.Request
		refusal.Detail = fmt.Sprintf("%s %s answered %s", request.Method, request.URL.Redacted(), response.Status)
	}
	refusal.Status = response.StatusCode
	return refusal
}
