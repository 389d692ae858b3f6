classdef OdesimSymphonyProtocol < symphonyui.core.Protocol
    % An example protocol for Symphony 2, which plays what "odesim serve" asks for.
    %
    % Copy it into the +protocols folder of your Symphony package, and put OdesimClient.m on the
    % path. Each epoch is one repeat, and each interval is its dark gap. It has not been run in
    % Symphony: try it with the LED unplugged first.

    properties
        server = 'http://127.0.0.1:8765'  % The address that odesim serve prints
        led = 'Blue LED'                  % The LED's device, driven in volts
        amp = 'Amp'                       % The amplifier's device, in voltage clamp
        maxVolts = 10                     % The most that the LED may be given
    end

    properties (Hidden, Transient)
        client
        stimulus
        sweeps
    end

    methods
        function prepareRun(obj)
            prepareRun@symphonyui.core.Protocol(obj);
            obj.client = OdesimClient(obj.server);
            obj.stimulus = obj.client.ask();
            obj.sweeps = [];
        end

        function prepareEpoch(obj, epoch)
            prepareEpoch@symphonyui.core.Protocol(obj, epoch);
            volts = obj.stimulus.input;
            if abs(obj.sampleRate * obj.stimulus.dt_ms - 1000) > 1e-6
                error('Set the sample rate to %g Hz.', 1000 / obj.stimulus.dt_ms);
            elseif any(volts < 0 | volts > obj.maxVolts)
                error('The stimulus leaves 0 to %g V. Lower stimulus.high.', obj.maxVolts);
            end
            generator = symphonyui.builtin.stimuli.WaveformGenerator();
            generator.waveshape = volts;
            generator.sampleRate = obj.sampleRate;
            generator.units = 'V';
            epoch.addStimulus(obj.rig.getDevice(obj.led), generator.generate());
            epoch.addResponse(obj.rig.getDevice(obj.amp));
            epoch.addParameter('odesimRound', obj.stimulus.round);
        end

        function prepareInterval(obj, interval)
            prepareInterval@symphonyui.core.Protocol(obj, interval);
            interval.addDirectCurrentStimulus(obj.rig.getDevice(obj.led), ...
                symphonyui.core.Measurement(0, 'V'), obj.stimulus.dark_gap_ms / 1000, obj.sampleRate);
        end

        function completeEpoch(obj, epoch)
            response = epoch.getResponse(obj.rig.getDevice(obj.amp));
            [current, unit] = response.getData();
            obj.sweeps(end + 1, :) = current;
            if size(obj.sweeps, 1) == obj.stimulus.repeats
                obj.client.tell(obj.sweeps, 'unit', unit);
                obj.sweeps = [];
                obj.stimulus = obj.client.ask();
            end
            % Last, since this counts the epoch as completed and so lets the next be prepared.
            completeEpoch@symphonyui.core.Protocol(obj, epoch);
        end

        % The next stimulus depends on this response, so no epoch can be queued ahead.
        function tf = shouldContinuePreloadingEpochs(obj)
            tf = obj.numEpochsPrepared == 0;
        end

        function tf = shouldWaitToContinuePreparingEpochs(obj)
            tf = obj.numEpochsPrepared > obj.numEpochsCompleted;
        end

        function tf = shouldContinuePreparingEpochs(obj)
            tf = ~isempty(obj.stimulus);
        end

        function tf = shouldContinueRun(obj)
            tf = ~isempty(obj.stimulus);
        end

        function completeRun(obj)
            completeRun@symphonyui.core.Protocol(obj);
            if ~isempty(obj.client) && ~isempty(obj.client.verdict)
                disp(obj.client.verdict.summary);
            end
        end
    end
end
