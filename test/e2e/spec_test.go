package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"

	"github.com/tideline-feed/tideline"
)

var spec = sync.OnceValues(func() (*openapi3.T, error) {
	loader := openapi3.NewLoader()
	document, err := loader.LoadFromData([]byte(tideline.OpenAPI))
	if err != nil {
		return nil, err
	}
	return document, document.Validate(loader.Context)
})

var pathParameter = regexp.MustCompile(`\{[^}]+\}`)

// specRouter finds the operation of openapi.yaml that a request is for. Its patterns are a method and a path.
var specRouter = sync.OnceValues(func() (*http.ServeMux, error) {
	document, err := spec()
	if err != nil {
		return nil, err
	}
	router := http.NewServeMux()
	for path, item := range document.Paths.Map() {
		if path == "/" {
			path = "/{$}"
		}
		for method := range item.Operations() {
			router.Handle(method+" "+path, http.NotFoundHandler())
		}
	}
	return router, nil
})

// A violationList has the answers that did not match openapi.yaml. A test that polls or reconnects passes over a
// request's error, so they also fail the run as a whole.
type violationList struct {
	mu   sync.Mutex
	errs []error
}

var specViolations violationList

func (l *violationList) add(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.errs = append(l.errs, err)
}

func (l *violationList) all() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return errors.Join(l.errs...)
}

// checkedClient returns a client whose requests fail if their answer does not match openapi.yaml.
func checkedClient(transport http.RoundTripper) *http.Client {
	return &http.Client{Transport: checkingTransport{next: transport}}
}

type checkingTransport struct{ next http.RoundTripper }

func (c checkingTransport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.next.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	var body []byte
	if !isStream(response) {
		body, err = io.ReadAll(response.Body)
		response.Body.Close()
		if err != nil {
			return nil, err
		}
		response.Body = io.NopCloser(bytes.NewReader(body))
	}
	if err := checkAgainstSpec(request, response, body); err != nil {
		response.Body.Close()
		err = fmt.Errorf("%s %.100s answered %d: %w", request.Method, request.URL.Path, response.StatusCode, err)
		specViolations.add(err)
		return nil, err
	}
	return response, nil
}

func isStream(response *http.Response) bool {
	return response.Header.Get("Content-Type") == "text/event-stream"
}

// checkAgainstSpec checks an answer's status and headers and, unless it is a stream, its body.
func checkAgainstSpec(request *http.Request, response *http.Response, body []byte) error {
	route, err := findRoute(request)
	if err != nil {
		return err
	}
	if route == nil {
		isNoRoute := response.StatusCode == http.StatusNotFound || response.StatusCode == http.StatusMethodNotAllowed
		isPrivate := strings.HasPrefix(request.URL.Path, "/internal/")
		if isNoRoute || isPrivate || request.Method == http.MethodOptions {
			return nil
		}
		return errors.New("openapi.yaml lacks the route")
	}
	return openapi3filter.ValidateResponse(request.Context(), &openapi3filter.ResponseValidationInput{
		RequestValidationInput: &openapi3filter.RequestValidationInput{Request: request, Route: route},
		Status:                 response.StatusCode,
		Header:                 response.Header,
		Body:                   io.NopCloser(bytes.NewReader(body)),
		Options: &openapi3filter.Options{
			IncludeResponseStatus: true,
			ExcludeResponseBody:   isStream(response),
		},
	})
}

// findRoute returns nil if openapi.yaml has no operation for a request.
func findRoute(request *http.Request) (*routers.Route, error) {
	document, err := spec()
	if err != nil {
		return nil, err
	}
	router, err := specRouter()
	if err != nil {
		return nil, err
	}
	_, pattern := router.Handler(request)
	method, path, found := strings.Cut(strings.TrimSuffix(pattern, "{$}"), " ")
	if !found {
		return nil, nil
	}
	item := document.Paths.Value(path)
	operation := item.GetOperation(method)
	return &routers.Route{Spec: document, Path: path, PathItem: item, Method: method, Operation: operation}, nil
}

func TestEveryDescribedRouteIsServed(t *testing.T) {
	s := shared(t)
	document, err := spec()
	must(t, err)
	for path, item := range document.Paths.Map() {
		for method := range item.Operations() {
			s.status(method, pathParameter.ReplaceAllString(path, "spec"), "")
			s.awaitAtLeast(1, "tideline_http_request_seconds_count", `route="`+method+" "+path+`"`)
		}
	}
}
