package api

import (
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"unicode/utf8"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// maxBodyBytes is the limit on a request's body.
const maxBodyBytes = 32 << 20

// ReadBody returns a request's body, which must be within the limits of size and time.
func ReadBody(w http.ResponseWriter, r *http.Request) (body []byte, err error) {
	if encoding := r.Header.Get("Content-Encoding"); encoding != "" && encoding != "identity" {
		return nil, NewProblem(http.StatusUnsupportedMediaType, "Content-Encoding %q is not supported; send the body as it is", encoding)
	}
	err = (&http.MaxBytesError{Limit: maxBodyBytes})
	if r.ContentLength <= maxBodyBytes {
		body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	}
	switch large, isLarge := errors.AsType[*http.MaxBytesError](err); {
	case isLarge:
		return nil, NewProblem(http.StatusRequestEntityTooLarge, "the body has more than %d bytes; send it in parts", large.Limit)
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, NewProblem(http.StatusRequestTimeout, "the body did not arrive within the server's --request-timeout")
	case err != nil:
		return nil, NewProblem(http.StatusBadRequest, "the body is cut short: %v", err)
	}
	return body, nil
}

// Query returns a request's parameters. Unlike [url.URL.Query] it refuses a
// malformed one, where dropping it could drop a filter.
func Query(r *http.Request) (url.Values, error) {
	values, err := url.ParseQuery(r.URL.RawQuery)
	if err != nil {
		return nil, validate.Refuse("", "the query string is malformed: %v", err)
	}
	return values, nil
}

// Flag reads a parameter that is true or false. With no value it is true.
func Flag(values url.Values, name string) (bool, error) {
	if values.Get(name) == "" {
		return values.Has(name), nil
	}
	on, err := strconv.ParseBool(values.Get(name))
	if err != nil {
		return false, validate.Refuse(name, "want true or false")
	}
	return on, nil
}

// PathName returns an entity or an id from the request's path.
func PathName(r *http.Request, name string) (string, error) {
	value := r.PathValue(name)
	if !utf8.ValidString(value) {
		return "", validate.Refuse(name, "is not valid UTF-8")
	}
	return value, validate.CheckName(name, value)
}
