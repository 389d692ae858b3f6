classdef OdesimClient < handle
    % A client for "odesim serve", for MATLAB R2016b or later and GNU Octave 7 or later.
    %
    %   client = OdesimClient('http://127.0.0.1:8765');
    %   stimulus = client.ask();
    %   while ~isempty(stimulus)
    %       sweeps = myRig(stimulus.input, stimulus.dt_ms, stimulus.repeats);
    %       client.tell(sweeps, 'unit', 'pA');
    %       stimulus = client.ask();
    %   end
    %   disp(client.verdict.summary)

    properties
        patience = 120  % Seconds for which a request that fails on the way is sent again
    end

    properties (SetAccess = private)
        url
        verdict = []    % outcome, winner, ranking and summary, once ask has given []
    end

    properties (Access = private)
        token
        asked = []
    end

    methods
        function obj = OdesimClient(url, token)
            % The token defaults to the environment's ODESIM_TOKEN.
            if nargin < 1
                url = 'http://127.0.0.1:8765';
            end
            if nargin < 2 || isempty(token)
                token = getenv('ODESIM_TOKEN');
            end
            obj.url = regexprep(char(url), '/+$', '');
            obj.token = char(token);
            if isempty(regexp(obj.url, '^https?://[^\s/]+(/\S*)?$', 'once'))
                error('odesim:request', ['"%s" is no address. Give the one that "odesim serve" ' ...
                    'prints, such as http://127.0.0.1:8765.'], obj.url);
            end
        end

        function stimulus = ask(obj)
            % Wait for the next stimulus: a struct with round, input (a row), dt_ms, repeats and
            % dark_gap_ms. It is [] once the run has ended.
            reply = obj.request('ask', '');
            while strcmp(reply.state, 'computing')
                reply = obj.request('ask', '');  % the server holds each request for a while
            end
            if strcmp(reply.state, 'finished')
                obj.verdict = reply.verdict;
                stimulus = [];
            else
                stimulus = rmfield(reply, 'state');
                stimulus.input = reshape(reply.input, 1, []);
                obj.asked = reply.round;
            end
        end

        function tell(obj, sweeps, varargin)
            % Send one sweep, or a matrix with a row for each repeat. It returns once the server
            % has them on disk. Name-value options: unit, dt_ms, pre_samples, rail, and
            % rest_ms, the time at rest before the first sweep (default: the dark gap).
            if isempty(obj.asked)
                error('odesim:order', 'There is no stimulus to answer. Call ask first.');
            end
            if ~isnumeric(sweeps) || isempty(sweeps) || ~isreal(sweeps) || ~all(isfinite(sweeps(:)))
                error('odesim:refused', 'The sweeps are empty, or not all finite numbers.');
            end
            if isvector(sweeps)
                sweeps = reshape(sweeps, 1, []);
            end
            % Octave's jsonencode rounds small numbers, such as currents in A, to zero.
            rows = cell(1, size(sweeps, 1));
            for k = 1:numel(rows)
                numbers = sprintf('%.17g,', double(sweeps(k, :)));
                rows{k} = ['[' numbers(1:end - 1) ']'];
            end
            body = sprintf('{"round":%d,"output":[%s]', obj.asked, strjoin(rows, ','));
            for k = 1:2:numel(varargin)
                value = varargin{k + 1};
                if isnumeric(value) && isempty(value)
                    continue  % [] leaves the default, as for the rest before the first round
                elseif isnumeric(value)
                    value = sprintf('%.17g', double(value));
                else
                    value = jsonencode(char(value));
                end
                body = [body ',' jsonencode(char(varargin{k})) ':' value]; %#ok<AGROW>
            end
            obj.request('tell', [body '}']);
        end

        function stop(obj, reason)
            % End the run with the recordings so far. ask then gives [], and sets the verdict.
            if nargin < 2
                reason = 'The rig stopped the run';
            end
            obj.request('stop', jsonencode(struct('reason', char(reason))));
        end
    end

    methods (Access = private)
        function reply = request(obj, route, body)
            % With always=200 a refusal comes as a success, whose text webread does not drop.
            address = [obj.url '/v1/' route '?always=200'];
            began = tic;
            while true
                options = weboptions('Timeout', 60, 'ContentType', 'text');
                if ~isempty(obj.token)
                    options.HeaderFields = {'Authorization', ['Bearer ' obj.token]};
                end
                try
                    if isempty(body)
                        reply = jsondecode(webread(address, options));
                    else
                        reply = jsondecode(webwrite(address, 'json', body, options));
                    end
                catch failure
                    if ~obj.mayPass(failure)
                        error('odesim:request', ['The request to %s cannot succeed (%s). Check ' ...
                            'the address and the token.'], obj.url, failure.message);
                    end
                    reply = struct('error', failure.message, 'status', 503);
                end
                if ~isfield(reply, 'error')
                    return
                elseif reply.status < 500 && reply.status ~= 408
                    error('odesim:refused', '%s', reply.error);
                elseif toc(began) >= obj.patience
                    error('odesim:unreachable', ['%s does not answer (%s). Start "odesim serve" ' ...
                        'there, with resume=true if it had begun, and call again.'], ...
                        obj.url, reply.error);
                end
                pause(0.25);
            end
        end

        function tf = mayPass(obj, failure)
            % Whether the network or the server failed, so that waiting can help. MATLAB says so in
            % the identifier, and Octave in curl's words, which leave out an HTTP status.
            text = [failure.identifier ' ' strrep(failure.message, obj.url, '')];
            tf = ~isempty(regexpi(text, ['connect|timeout|timed out|CopyContent|HTTP(5..|408)|' ...
                'response code|empty reply|returned nothing|receiving|sending|transfer'], 'once'));
        end
    end
end
